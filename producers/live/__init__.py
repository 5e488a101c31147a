"""One home's live meter: lines in, noisy readings to a spool on disk, and from there to Kafka."""
