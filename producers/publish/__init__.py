"""Sending a whole fleet's readings: noise is added here, and only then do they leave."""
