"""Estimating a channel, and finding the cheapest pipeline that survives it."""
