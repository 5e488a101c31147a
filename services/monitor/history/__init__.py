"""What the monitor keeps of the past, and the replay that turns its inputs into results."""
