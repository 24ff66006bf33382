"""Phrases that messages share."""


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 byte" and "2,048 bytes"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def in_bytes(size: int) -> str:
    """Such as "12.5 KiB" and "2,048.0 MiB"."""
    return f"{size / 2**10:.1f} KiB" if size < 2**20 else f"{size / 2**20:,.1f} MiB"
