"""The monitor's results in Redis: their layout, and reading them."""
