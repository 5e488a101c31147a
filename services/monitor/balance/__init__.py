"""The energy balance: for each asset and billing period, the head end's energy less the homes'."""
