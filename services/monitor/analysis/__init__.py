"""Statistics of many assets at once: (state, inputs) → (state, results, findings)."""
