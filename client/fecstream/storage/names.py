"""What stored files are called."""

import re

CONTAINER, SIDECAR, SHARD = ".fec", ".parity", ".shard"
MANIFESTS = tuple(f"manifest-{copy}.fec" for copy in range(3))
VOLUME_NAME = re.compile(r"[0-9a-f]{32}\.volume")
MARK = ".fecstream-place"
# The stages of a shard that is replacing another.
NEW, NEXT = ".new", ".next"
_SHARD_NAME = re.compile(r"(.*)\.(\d+)(\.new|\.next|)\.shard", re.DOTALL)
_SIDECAR_NAME = re.compile(r"(.+)\.parity(\.[1-9])?", re.DOTALL)


def shard_name(stem: str, number: int, count: int) -> str:
    return f"{stem}.{number:0{max(2, len(str(count - 1)))}}{SHARD}"


def shard_stem(name: str, number: int) -> str | None:
    """What `shard_name` was given, if this shard still has such a name."""
    found = _SHARD_NAME.fullmatch(name)
    return found[1] if found and int(found[2]) == number else None


def stage_of(name: str) -> str:
    found = _SHARD_NAME.fullmatch(name)
    return found[3] if found else ""


def at_stage(name: str, stage: str) -> str:
    return name.removesuffix(stage_of(name) + SHARD) + stage + SHARD


def kept_name(number: int) -> str:
    """The suffix of a sidecar that an update replaced."""
    return f"{SIDECAR}.{number}"


def sidecar_owner(name: str) -> str | None:
    """The file that this would be a sidecar of, present or kept, going by its name alone."""
    found = _SIDECAR_NAME.fullmatch(name)
    return found[1] if found else None


def set_name(name: str) -> str:
    """What the names of a set's shards have in common."""
    found = _SHARD_NAME.fullmatch(name)
    return found[1] if found else ""
