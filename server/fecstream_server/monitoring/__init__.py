"""Metrics and the live page. Nothing here needs gRPC, so `receive` uses it too."""
