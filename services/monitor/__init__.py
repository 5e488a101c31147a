"""The monitor: from windows and references to errors, estimates, alerts and the Redis view."""
