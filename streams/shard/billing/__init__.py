"""What a shard keeps for bills beside the energy sums: terms, settlements and retirements."""
