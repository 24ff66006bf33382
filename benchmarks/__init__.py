"""Speed beside other libraries. Run `make bench`."""
