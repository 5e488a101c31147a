"""The HTTP API, the metrics, the dashboard and the report."""
