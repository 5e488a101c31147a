"""The ways from the spool to the utility."""
