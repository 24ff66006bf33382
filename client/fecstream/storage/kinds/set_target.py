"""The files that seem to be one set of shards, and where the user told us to look for them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fecstream.storage.places import Place


@dataclass(frozen=True)
class SetTarget:
    places: tuple[Place, ...]
    named: bool
    """Whether the user named the files, or they were only found in folders."""
    sidecars: Mapping[Place, Place] = field(default_factory=dict)
    """Those of its shards, present or gone."""
    donors: tuple[Place, ...] = ()
    """Shards of other sets that begin with the same data."""
    folders: tuple[Place, ...] = ()
    """All that the user named."""
    most_together: int = 1
    """The most of its shards that are or were below any one of those."""
    places_seen: int = 0
    """The most folders that the run has found any set in which shares a folder with this one."""
    unread: tuple[str, ...] = ()
    """Folders and files that the run could not look into."""
    relative: str = ""
    """Its folder's path below the one that was named, with a final slash."""
    digest: bytes | None = None
    """Of its data, if its shards' ends show that."""
    date: int | None = None
    """Its time, if another set has its name and subfolder but other data."""
    is_outdated: bool = False
    """Whether that one is newer."""

    @property
    def name(self) -> str:
        return self.places[0].name
