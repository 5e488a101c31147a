"""Synthetic homes, and the faults of a real network."""
