"""Measuring a stack under synthetic load."""
