"""The monitor's connections to Kafka and Redis."""
