"""What each column and label of a table means."""
