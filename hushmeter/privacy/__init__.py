"""The noise that a home adds, and the secret key that it comes from."""
