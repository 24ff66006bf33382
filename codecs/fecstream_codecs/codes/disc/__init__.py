"""The codes of the compact disc."""
