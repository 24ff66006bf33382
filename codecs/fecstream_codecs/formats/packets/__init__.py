"""Packets: messages and byte streams, for links that drop and reorder datagrams."""
