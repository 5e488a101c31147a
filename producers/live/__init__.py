"""One home's live meter: samples in, noisy readings to a spool, and from there to the utility."""
