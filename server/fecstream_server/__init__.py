"""The gRPC service and its metrics."""
