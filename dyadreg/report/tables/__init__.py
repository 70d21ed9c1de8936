"""Tables: their cells, their layouts and the formats they are written in."""
