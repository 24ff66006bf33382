"""What every kind of storage goes through: it is examined, then we decide, act and tell."""
