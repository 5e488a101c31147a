"""The HTTP API, the metrics, the dashboard and the report."""

from pathlib import Path

STATIC = Path(__file__).parent / "static"
