"""Phrases that messages share."""

from collections.abc import Sequence

_NAMES_SHOWN = 10


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 byte" and "2,048 bytes"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def in_bytes(size: int) -> str:
    """Such as "12.5 KiB" and "2,048.0 MiB"."""
    return f"{size / 2**10:.1f} KiB" if size < 2**20 else f"{size / 2**20:,.1f} MiB"


def some_of(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
