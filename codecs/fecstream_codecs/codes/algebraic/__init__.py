"""Reed-Solomon and BCH codes, decoded by algebra over GF(2^m)."""
