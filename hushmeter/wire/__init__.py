"""The messages on the topics, and their encoding."""
