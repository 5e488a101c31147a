"""Bills, worked out from the energy sums."""
