"""Phrases that messages share."""


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 byte" and "2,048 bytes"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
