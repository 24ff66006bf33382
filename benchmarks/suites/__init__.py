"""Each module has `rows()`, which yields rows that set fecstream beside a peer."""
