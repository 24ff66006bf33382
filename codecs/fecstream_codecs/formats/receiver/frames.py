"""What a receiver hands on. Remote clients use these too, so nothing here needs numba."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fecstream_codecs.base.report import Status
from fecstream_codecs.formats.portions import Portion


class Frame(NamedTuple):
    """One frame that a receiver found, with its own verdict.

    >>> fecstream.Frame(b"", 4144, "lost", 0).status
    'lost'
    """

    data: bytes
    """Without marker or parity. A lost frame has none."""
    offset: int
    """The input symbol at which its marker starts."""
    status: Status
    corrected_symbols: int
    """Summed over the codes, as in a Report."""


@dataclass(frozen=True)
class FramePortion(Portion):
    """Its `data` is that of its frames, end to end."""

    frames: Sequence[Frame] = ()
