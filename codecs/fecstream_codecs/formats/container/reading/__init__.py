"""Reading containers."""
