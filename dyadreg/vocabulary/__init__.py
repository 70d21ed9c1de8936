"""What a result is, in plain data that every folder may use.

| Module | Says |
|---|---|
| `estimands` | what the numbers are, and in which unit |
| `axes` | what the columns are |
| `terms` | what the rows are, and how to read a name that comes from outside as text |
| `model` | which model and sample they come from |
| `notes` | what a reader should be told |
| `views` | all of that together, which is all that a report sees |
"""
