"""Telling apart the shards of two versions of a file, before they are read through."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

from fecstream.storage.places import Place
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.container.api import read_descriptor
from fecstream_codecs.formats.shards.api import ShardSet, final_digest, identify


class ShardVersion(NamedTuple):
    shards: ShardSet
    digest: bytes
    """Of all its data."""


def versions_of(places: Iterable[Place]) -> dict[Place, ShardVersion]:
    """Those that show it. A glance serves, unless it fails, or finds two that begin alike."""
    glances = {place: _version(place, thorough=False) for place in places}
    seen = set(filter(None, glances.values()))
    is_contested = len(seen) > len({version.shards for version in seen})
    found = {
        place: _version(place, thorough=True) if is_contested or not version else version
        for place, version in glances.items()
    }
    return {place: version for place, version in found.items() if version}


def _version(place: Place, *, thorough: bool) -> ShardVersion | None:
    with contextlib.suppress(OSError, FecError), place.open() as source:
        descriptor = read_descriptor(source)
        if identity := descriptor and identify(descriptor):
            digest = final_digest(*identity, source, thorough)
            return ShardVersion(identity[0], digest) if digest else None
    return None


def date_of(places: Iterable[Place]) -> int:
    """A set's time is its input's. A shard that was repaired on a server is younger."""
    times = []
    for place in places:
        with contextlib.suppress(OSError):
            times.append(place.version().modified or 0)
    return min(times, default=0)
