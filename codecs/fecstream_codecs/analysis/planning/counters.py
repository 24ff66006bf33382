"""Estimating a channel from a server's counters, which show how much was mended but not where."""

import math
from dataclasses import dataclass

from fecstream_codecs.analysis.planning.estimation import Estimate
from fecstream_codecs.analysis.probability import wilson_interval
from fecstream_codecs.base.errors import FecError

# Noise that hits a share of the frames corrects a known number of symbols. Holes correct far more.
_CLUSTERED = 4
_NEARLY_ALL = 0.98


@dataclass(frozen=True)
class Counters:
    """Totals over everything that a server has decoded."""

    bytes_in: float
    corrected_symbols: float
    blocks: float
    uncorrectable_blocks: float
    frames: float
    harmed_frames: float
    """Damaged or missing."""
    groups: float
    harmed_groups: float
    """Repaired or lost."""

    def estimate(self) -> Estimate:
        size, decoded = self.bytes_in, self.blocks - self.uncorrectable_blocks
        if not (size and self.blocks):
            raise FecError("the server has decoded nothing yet, so its counters show no channel")
        evidence = [
            f"{size:,.0f} bytes decoded, with {self.corrected_symbols:,.0f} symbols corrected "
            f"and {self.harmed_frames:,.0f} of {self.frames:,.0f} frames damaged or missing",
            "counters give averages over all clients: the worst hole may be longer",
        ]
        if self.uncorrectable_blocks:
            evidence.append(
                f"{self.uncorrectable_blocks:,.0f} words were past repair, and their errors "
                "went uncounted: the channel may be worse"
            )
        if self._has_holes():
            # Holes reach into their first and last frames, so whole frames overstate them a little.
            hole = math.ceil(self.harmed_frames / self.harmed_groups * size / self.frames)
            every = max(hole, int(size / max(1.0, self.harmed_groups)))
            return Estimate(f"burst({hole},every={every})", evidence)
        if not decoded:
            raise FecError(
                "no word was decoded, so the counters cannot show how bad the channel is"
            )
        symbols = self.corrected_symbols * self.blocks / decoded
        byte_errors = min(0.99, wilson_interval(min(symbols, size), size).high)
        p = max(-math.expm1(math.log1p(-byte_errors) / 8), self._hits_per_frame_byte() / 8)
        return Estimate(f"bsc({min(0.5, p):.3g})", evidence)

    def _has_holes(self) -> bool:
        if not (self.harmed_groups and 0 < self.harmed_frames < _NEARLY_ALL * self.frames):
            return False
        explained = self._hits_per_frame_byte() * self.bytes_in
        decoded_share = 1 - self.uncorrectable_blocks / self.blocks
        return not decoded_share or self.corrected_symbols > _CLUSTERED * explained * decoded_share

    def _hits_per_frame_byte(self) -> float:
        """If independent errors harmed this share of the frames. Nearly all says nothing."""
        if not 0 < self.harmed_frames < _NEARLY_ALL * self.frames:
            return 0.0
        return -math.log1p(-self.harmed_frames / self.frames) * self.frames / self.bytes_in
