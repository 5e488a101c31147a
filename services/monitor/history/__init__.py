"""Each feeder's windows and references over time."""
