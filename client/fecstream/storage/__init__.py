"""Data at rest: sidecars, shards, repair and scrubbing."""
