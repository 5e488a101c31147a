"""Running the agents on Faust: checkpoints, recovery and patches."""
