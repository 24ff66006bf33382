"""Parity that is kept beside a file, and leaves the file as it is."""
