"""The operator's HTTP API and dashboard."""
