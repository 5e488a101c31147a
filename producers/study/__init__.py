"""The paper's experiments, run with no servers."""
