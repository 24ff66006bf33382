"""Clients of the gRPC service. Nothing here imports numba."""
