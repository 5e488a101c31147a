"""The customer's side: the only code that holds true readings."""
