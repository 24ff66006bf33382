"""What was found, for one file and for a whole tree."""
