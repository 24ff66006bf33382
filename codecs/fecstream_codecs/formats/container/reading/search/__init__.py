"""Finding where containers, groups and frames lie in damaged input. Nothing here decodes data."""
