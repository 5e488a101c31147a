"""From paths to sources: each file's format, and its bytes as lines."""
