"""Wording alerts, keeping track of them, and delivering them."""
