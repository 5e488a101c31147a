"""The `hushmeter` command and its local stack."""
