"""When a difference may be taken for damage, and what a run may do about it.

Sidecars, containers, shards and the store all decide that here. In doubt, nothing is touched.
"""

import time
from dataclasses import dataclass

from fecstream import files
from fecstream.storage.places import Place
from fecstream.storage.places.sources import Source, Version

_SECOND = 10**9
# Files are stamped from a clock that ticks this seldom, unless it counts whole seconds.
_TICK = 20_000_000
# Copying may round a time to one of these, in nanoseconds. The coarsest is FAT's.
_RESOLUTIONS = (100, 10**3, 10**6, 10**7, _SECOND, 2 * _SECOND)
# The slips that we promise to survive: up to 8 KiB each, and five of them in a MiB.
_LONGEST_SLIP, _SLIPS_PER_MIB = 8 * 1024, 5

MODIFIED = "modified since it was protected"


@dataclass(frozen=True, kw_only=True)
class Intent:
    """What a run of `verify`, `repair` or `scrub` was asked to do."""

    write: bool = False
    """Whether to mend. In a dry run it is set, so that the run decides as the real one would."""
    force: bool = False
    """Also undo what may be an edit."""
    revert: bool = False
    """Go back to the content from before the last change."""
    dry_run: bool = False
    output: Place | None = None
    """Write good copies here, and leave the originals alone."""
    scrubbing: bool = False
    """Nobody is watching, so nothing that may have been meant is undone."""
    padded: bool = False
    """Take whatever surrounds containers for padding."""

    @property
    def writes(self) -> bool:
        return self.write and not self.dry_run

    @property
    def insists(self) -> bool:
        """A copy elsewhere can destroy nothing."""
        return self.force or self.output is not None


def same_time(recorded: int | None, now: int | None) -> bool:
    """Whether both times are known and equal, or one is the other as a coarser disk keeps it.

    Stored formats record an unknown time as 0.
    """
    if not recorded or not now:
        return False
    return recorded == now or any(
        now % unit == 0 and abs(now - recorded) < unit for unit in _RESOLUTIONS
    )


def is_modified(recorded: int | None, now: int | None) -> bool:
    return bool(recorded and now) and not same_time(recorded, now)


def wait_until_edits_show(modified: int | None) -> None:
    """Wait until any further edit must give a time that `same_time` tells from this one."""
    if modified is not None:
        tick = _TICK if modified % _SECOND else _RESOLUTIONS[-1] + _TICK
        if 0 <= (age := time.time_ns() - modified) < tick:
            time.sleep((tick - age) / 1e9)


def objection_to_rot(recorded: Version, now: Version) -> str | None:
    """Why a file whose content differs may have been edited. None if it can be taken for rot."""
    if not (recorded.modified and now.modified):
        return "it differs from what was protected, and has no known time to tell rot from an edit"
    if is_modified(recorded.modified, now.modified):
        return MODIFIED
    return objection_to_growth(recorded.size, now.size - recorded.size)


def objection_to_growth(size: int, growth: int, places: int | None = None) -> str | None:
    """Why so many more bytes may be the user's. `places` is how many were found damaged."""
    slips = 1 + size * _SLIPS_PER_MIB / 2**20
    if growth <= _LONGEST_SLIP * (slips if places is None else min(slips, max(1, places))):
        return None
    return f"it has grown by {growth:,} bytes, which is more than slips explain"


def objection_to_extent(size: int, wrong: int) -> str | None:
    """Why a file with so many wrong bytes, and not merely blank ones, may be another file."""
    if wrong <= max(2, size / 2):
        return None
    return "most of its content differs, though its time does not"


def objection_to_append(growth: int, intent: Intent) -> str | None:
    """The same, where all that was protected is intact and `growth` bytes follow it."""
    if intent.scrubbing or growth > _LONGEST_SLIP:
        return f"{growth:,} bytes were added at its end"
    return None


def refuse_if_in_use(place: Place) -> None:
    if place.is_in_use():
        raise files.in_use(place.name)


def refuse_if_disturbed(place: Place, source: Source) -> None:
    """Comes before any bad verdict: what was read of a file being written proves nothing."""
    refuse_if_in_use(place)
    refuse_if_moved_on(place, source)


def refuse_if_moved_on(place: Place, source: Source) -> None:
    if place.version() != source.version:
        raise files.modified_meanwhile(place.name)
