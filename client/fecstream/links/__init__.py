"""Packets on real links: sockets, pacing, clocks and relaying."""
