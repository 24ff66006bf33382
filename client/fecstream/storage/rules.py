"""What a run was asked to do, and what a file's time can say."""

import time
from dataclasses import dataclass

from fecstream.storage.places import Place

SECOND = 10**9
DEFAULT_OVERHEAD = 0.14
# Files are stamped from a clock that ticks this seldom, unless it counts whole seconds.
_TICK = 20_000_000
# Copying may round a time to one of these, in nanoseconds. The coarsest is FAT's.
_RESOLUTIONS = (100, 10**3, 10**6, 10**7, SECOND, 2 * SECOND)


@dataclass(frozen=True, kw_only=True)
class Intent:
    write: bool = False
    """Whether to mend. In a dry run it is set, so that the run decides as the real one would."""
    force: bool = False
    """Also undo what may be an edit, or protect what may be damaged."""
    revert: bool = False
    """Go back to the content from before the last change."""
    dry_run: bool = False
    output: Place | None = None
    """Write good copies here, and leave the originals alone."""
    scrubbing: bool = False
    """Nobody is watching, so nothing that may have been meant is undone."""
    padded: bool = False
    """Take whatever surrounds containers for padding."""
    protects: bool = False
    """Write parity for the data, and leave the data as it is."""
    update: bool = False
    prune: bool = False
    overhead: float | None = None
    """None keeps that of the parity which is replaced."""
    keep: float | None = None
    """The seconds for which a store's history drops no step. None keeps the store's."""
    to_step: int | None = None
    """Revert to before this step of a store's history."""
    max_change: float | None = None
    """If given, an update holds changes to more than this share of the tree, and any in doubt."""
    check: float = 1.0
    """The share of a store's volumes that a nightly run checks."""

    @property
    def writes(self) -> bool:
        return self.write and not self.dry_run

    @property
    def insists(self) -> bool:
        """A copy elsewhere can destroy nothing."""
        return self.force or self.output is not None


def roundings(recorded: int) -> list[int]:
    """This time, and all that a coarser disk may make of it."""
    down = (recorded - recorded % unit for unit in _RESOLUTIONS)
    return [recorded, *down, *(recorded + -recorded % unit for unit in _RESOLUTIONS)]


def same_time(recorded: int | None, now: int | None) -> bool:
    """False if either is not known. Windows records a finer disk's time only to 100 ns."""
    if recorded is None or now is None:
        return False
    return recorded in (now, now - now % 100) or now in roundings(recorded)


def wait_until_edits_show(modified: int | None) -> None:
    """Wait until any further edit must give a time that `same_time` tells from this one."""
    if modified is not None:
        tick = _TICK if modified % SECOND else _RESOLUTIONS[-1] + _TICK
        if 0 <= (age := time.time_ns() - modified) < tick:
            time.sleep((tick - age) / 1e9)
