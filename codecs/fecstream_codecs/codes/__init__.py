"""Error-correcting codes, one family a file."""
