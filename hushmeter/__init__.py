"""Differentially private smart metering."""
