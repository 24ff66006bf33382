"""What a catalogue keeps of an object, and where a range of it lies. None of it needs numba."""

from typing import NamedTuple

from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import UNKNOWN_END, Range

LONGEST_HEAD = 1024 * 1024
"""No more of a container's start is searched for its descriptor."""

BORROWED_END, OTHER_COPY = "borrowed_end", "other_copy"
"""The kinds of caveat with which a server's repair tells of the second copy."""
WIPED_BESIDE_COPY = (
    "nothing in it shows that the copy is of the same data, so if it is wiped, "
    "repair the copy alone and put that in its place"
)


class Contents(NamedTuple):
    """What a whole stream held. Its length and digest tell a stale object from the right one."""

    pipeline: str
    length: int
    digest: bytes = b""
    """It also depends on the pipeline and the flushes. Only one whole container or set has one."""


class Stretch(NamedTuple):
    """The `parts` of a container that should hold a `range` of its data."""

    range: Range
    parts: tuple[Range, ...]
    tries: int = 0
    """How many stretches came before it."""


class GroupGrid(NamedTuple):
    """Where a container's groups lie, unless flushes or slips have moved them."""

    group_data: int
    group_size: int
    header_size: int
    """How much of a group's start holds its links to its neighbours."""
    size: int
    token: bytes

    def stretch(self, wanted: Range) -> Stretch:
        """The groups of a range, with the header of the neighbour on each side.

        |h    |h    |h    |h    |h    |      Here the range is in the third and fourth groups.
               ^     ^^^^^^^^^^^^^
        """
        check_range(wanted, self.size)
        step, most = self.group_size, max(0, self.size - 1) // self.group_size
        start, end = wanted
        first, last = (min(most, at // self.group_data) for at in (start, max(start, end - 1)))
        before = (first - 1) * step, (first - 1) * step + self.header_size
        own = first * step, min(self.size, (last + 1) * step + self.header_size)
        return Stretch(wanted, (before, own) if first else (own,))


class RangeError(FecError, ValueError):
    """The data has no such range."""


def check_range(wanted: Range, size: int) -> None:
    """A start past the container's end may be in data that was cut off, so only decoding tells."""
    start, end = wanted
    if not (0 <= start < UNKNOWN_END and 0 <= size < UNKNOWN_END):
        raise RangeError(
            f"a range's start and a container's size are from 0 to {UNKNOWN_END - 1:,}"
        )
    if end < start:
        raise RangeError(f"the range from {start:,} to {end:,} ends before it starts")


class GeometryError(FecError):
    """A grid or a stretch is not one that was given out."""


class MovedError(FecError):
    """Flushes, slips or damage have left the rest of a range unproved. Try this `stretch`."""

    def __init__(self, stretch: Stretch) -> None:
        super().__init__(stretch)
        self.stretch = stretch

    def __str__(self) -> str:
        return f"the data from byte {self.stretch.range[0]:,} on needs another stretch"
