"""How coded data is laid out, found and mended. docs/format.md specifies each format."""
