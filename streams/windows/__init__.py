"""The aggregate window of each feeder and timestep, and when it closes."""
