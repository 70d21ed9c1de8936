"""What a result is, in plain data that every layer may use.

| Module | Says |
|---|---|
| `estimands` | what the numbers are, and in which unit |
| `axes` | what the columns are |
| `terms` | what the rows are |
| `model` | which model and sample they come from |
| `notes` | what a reader should be told |
| `views` | all of that together, which is all that a report sees |
| `parsing` | how to read a term's name, where it comes from outside as text |
"""
