"""The engine: bytes in, bytes out. No files, sockets or metrics."""

__version__ = "0.1.0"
