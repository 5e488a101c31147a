"""The time of each value, in UTC."""
