"""Protecting a whole tree with a store that is kept outside it."""
