"""The formats and codes of sidecars and shards."""
