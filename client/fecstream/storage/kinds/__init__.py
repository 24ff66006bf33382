"""What protecting, verifying and repairing mean for each kind of stored data."""
