"""Stubs generated from proto/fecstream by `make proto`."""
