"""From the tables of all files to rows of meter, time and value."""
