"""What can be worked out about a code: distances, weights, bounds and guarantees."""
