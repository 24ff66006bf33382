"""What the bytes of a container are. Writers and readers both follow these modules."""
