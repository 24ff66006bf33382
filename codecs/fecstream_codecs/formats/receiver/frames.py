"""What a receiver hands on. Remote clients use these too, so nothing here needs numba."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fecstream_codecs.base.report import Status
from fecstream_codecs.formats.portions import Portion


class _FrameFields(NamedTuple):
    data: bytes
    """Without marker or parity. A lost frame has none."""
    offset: int
    """The input symbol at which its marker starts."""
    status: Status
    corrected_symbols: int
    """Summed over the codes, as in a Report."""


class Frame(_FrameFields):
    """One frame that a receiver found, with its own verdict. As a tuple it has four fields.

    >>> fecstream.Frame(b"", 4144, "lost", 0).status
    'lost'
    """

    checked: bool = False
    """Whether a CRC or a code vouches for `data`. If not, it may be wrong whatever the status."""
    salvaged: bytes = b""
    """Of a lost frame in which some codewords decoded: its data, with zeros for the others."""
    erasures: bytes = b""
    """As long as `salvaged`, with a set bit for each of its bits that is lost."""


@dataclass
class FramePortion(Portion):
    """Its `data` is that of its frames, end to end."""

    frames: Sequence[Frame] = ()
