"""The `obsta` command."""
