"""Models of channels, and what theory and experiment say of a pipeline on them."""
