"""The monitor, alerts, bills, HTTP API and dashboard."""
