"""Codes that are decoded from soft decisions: convolutional, LDPC, turbo and polar."""
