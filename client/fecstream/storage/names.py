"""What stored files are called."""

import re

CONTAINER, SIDECAR, SHARD = ".fec", ".parity", ".shard"
_SHARD_NAME = re.compile(r"(.*)\.(\d+)\.shard", re.DOTALL)


def shard_name(stem: str, number: int, count: int) -> str:
    return f"{stem}.{number:0{max(2, len(str(count - 1)))}}{SHARD}"


def shard_stem(name: str, number: int) -> str | None:
    """What `shard_name` was given, if this shard still has such a name."""
    found = _SHARD_NAME.fullmatch(name)
    return found[1] if found and int(found[2]) == number else None
