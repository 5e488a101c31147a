"""The state of one partition of readings: deduplication and per-customer energy sums."""
