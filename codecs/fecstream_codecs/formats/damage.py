"""A map of the damage in one stored file."""

import math
from dataclasses import dataclass, field

from fecstream_codecs.base.report import Range, add_range


@dataclass
class Damage:
    """Where one stored file is damaged, in the offsets that it has when it is whole."""

    size: int
    ranges: list[Range] = field(default_factory=list)
    """Checksums cover whole stretches, so most of the bytes in these may be right."""
    verdict: str = ""
    """On this file, where the map is one of many in a result for a whole tree."""

    def add(self, start: int, end: int) -> None:
        add_range(self.ranges, start, end)

    def shares(self, parts: int) -> list[float]:
        """How much of each of so many equal parts of the file is damaged."""
        shares, part = [0.0] * parts, max(1, self.size, *(end for _, end in self.ranges)) / parts
        for start, end in self.ranges:
            for i in range(int(start / part), min(parts, math.ceil(end / part))):
                shares[i] += min(end / part, i + 1) - max(start / part, i)
        return shares
