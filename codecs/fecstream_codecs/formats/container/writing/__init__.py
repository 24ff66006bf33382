"""Making containers."""
