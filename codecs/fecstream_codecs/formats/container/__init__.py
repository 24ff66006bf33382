"""The self-describing container. docs/format.md specifies it."""
