"""Markers that are too short to prove a frame alone, and too many to be chance."""

import math
from collections import Counter

from fecstream_codecs.formats.receiver.inner import Alignment, InnerCode, SymbolPlace
from fecstream_codecs.formats.receiver.markers import Marker

_BY_CHANCE = 0.01


class StrayMarkers:
    """Counts perfect markers whose frames failed. They tell the user that the marker is right."""

    def __init__(self, marker: Marker, inner: InnerCode) -> None:
        self._inner, self._chance = inner, float(marker.chances[0])
        self._ways = len(inner.alignments) * (1 + inner.sign_inverts)
        self._seen: Counter[Alignment] = Counter()
        self._told: Counter[Alignment] = Counter()

    def add(self, place: SymbolPlace) -> int:
        """How many more there are to tell of."""
        way = place.alignment
        self._seen[way] += 1
        count, usual = self._seen[way], (1 + self._inner.offset(place)) * self._chance
        # Noise gives so many with a chance below usual^count / count!.
        if count * math.log(usual) - math.lgamma(count + 1) > math.log(_BY_CHANCE / self._ways):
            return 0
        news, self._told[way] = count - self._told[way], count
        return news
