"""A map of the damage in one stored file."""

import bisect
import math
from dataclasses import dataclass, field

from fecstream_codecs.report import MAX_RANGES, Range


@dataclass
class Damage:
    """Where one stored file is damaged, in the offsets that it has when it is whole."""

    size: int
    ranges: list[Range] = field(default_factory=list)

    def add(self, start: int, end: int) -> None:
        """Ranges should mostly come in order. Past MAX_RANGES the last one grows."""
        ranges = self.ranges
        if 0 < len(ranges) < MAX_RANGES and start < end < ranges[-1][0]:
            bisect.insort(ranges, (start, end))
        elif ranges and (ranges[-1][1] >= start or len(ranges) == MAX_RANGES):
            ranges[-1] = ranges[-1][0], max(end, ranges[-1][1])
        elif end > start:
            ranges.append((start, end))

    def shares(self, parts: int) -> list[float]:
        """How much of each of so many equal parts of the file is damaged."""
        shares, part = [0.0] * parts, max(1, self.size, *(end for _, end in self.ranges)) / parts
        for start, end in self.ranges:
            for i in range(int(start / part), min(parts, math.ceil(end / part))):
                shares[i] += min(end / part, i + 1) - max(start / part, i)
        return shares
