"""Serving calls: who may call, when each gets its turn, and the loops around the engine."""
