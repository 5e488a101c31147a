"""Flags that several commands share, grouped by subject."""
