"""Error rates measured by sending random data through the real coders."""
