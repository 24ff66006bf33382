"""The store: one set of parity for a whole tree of files, with a manifest and a history."""
