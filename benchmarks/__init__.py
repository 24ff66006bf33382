"""Each module yields rows that set fecstream beside a peer. Run `make bench`."""
