"""What the state of both agents is built from, and how it is stored in a table."""
