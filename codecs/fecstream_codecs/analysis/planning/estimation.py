"""From the damage that was seen to a channel that would do the same."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from fecstream_codecs.analysis.probability import any_of, wilson_interval
from fecstream_codecs.base.wording import counted

_FEWEST_ERASED = 20
# From the low end of a group's interval to the high end, for all but the faintest noise.
_PEAK_ALLOWANCE = 1.5
PEAKS = ("longest_hole", "largest_slip", "hole_frequency", "bit_error_rate")


class Estimate(NamedTuple):
    channel: str
    evidence: list[str]


@dataclass
class ChannelTotals:
    """Sizes count the bytes that were written. All add up over groups, but those in PEAKS."""

    size: int = 0
    groups: int = 0
    lost_groups: int = 0
    compared_bytes: int = 0
    wrong_bytes: int = 0
    wrong_bits: int = 0
    """These three leave out holes and slipped frames."""
    holes: int = 0
    hole_bytes: int = 0
    holed_size: int = 0
    slips: int = 0
    slipped_size: int = 0
    slipped_frames: int = 0
    """Rates of holes and slips count only the streams that have any, so that others hide none."""
    longest_hole: int = 0
    largest_slip: int = 0
    hole_frequency: float = 0.0
    """One over the least distance between the starts of two holes."""
    bit_error_rate: float = 0.0
    """What that of the worst group is sure to have been at least."""

    def add(self, other: "ChannelTotals") -> None:
        for name, value in vars(other).items():
            ours = getattr(self, name)
            setattr(self, name, max(ours, value) if name in PEAKS else ours + value)

    def estimate(self) -> Estimate:
        """Rates are at the top of their 95% intervals, so that a small sample errs to safety."""
        parts = filter(None, (self._noise(), self._bursts(), self._slipping()))
        effects, evidence = zip(*parts, strict=True)
        seen = f"{counted(self.size, 'byte')} in {counted(self.groups, 'group')}"
        if self.lost_groups:
            seen += f", {self.lost_groups:,} of them lost and judged only by their frames' labels"
        return Estimate(" | ".join(effects), [seen, *evidence])

    def _noise(self) -> tuple[str, str]:
        size = max(1, self.compared_bytes)
        seen = (
            f"{counted(self.wrong_bits, 'wrong bit')} in {self.wrong_bytes:,} "
            f"of {size:,} bytes compared"
        )
        expected = size * any_of(8, self.wrong_bits / size / 8)
        mean = wilson_interval(self.wrong_bits, 8 * size).high
        # An average would hide one bad link, or one bad hour, among good ones.
        if (excess := max(1.0, _PEAK_ALLOWANCE * self.bit_error_rate / mean)) > _PEAK_ALLOWANCE:
            seen += (
                f"; the worst group had {excess / _PEAK_ALLOWANCE:.3g} times the mean rate, "
                "so the plan is made for that group"
            )
        else:
            excess = 1.0
        if self.wrong_bytes >= _FEWEST_ERASED and self.wrong_bytes < 0.7 * expected:
            return (
                f"erasure({min(1, excess * wilson_interval(self.wrong_bytes, size).high):.3g})",
                seen,
            )
        return f"bsc({min(0.5, excess * mean):.3g})", seen

    def _bursts(self) -> tuple[str, str] | None:
        if not self.holes:
            return None
        count, longest, spoilt = self.holes, self.longest_hole, self.hole_bytes
        seen = _sized(count, "hole", longest)
        every = round(1 / self.hole_frequency) if self.hole_frequency else self.holed_size // count
        if 2 * every * count >= self.holed_size:
            return f"burst({longest},every={max(longest, every)})", seen
        # They keep no rhythm.
        enter = wilson_interval(count, 8 * max(count, self.holed_size - spoilt)).high
        return f"gilbert({enter:.3g},{count / (8 * spoilt):.3g})", seen

    def _slipping(self) -> tuple[str, str] | None:
        if not self.slips:
            return None
        # Slips in the same frame show as one.
        frames = self.slipped_frames
        share = min(0.99, wilson_interval(self.slips, max(self.slips, frames)).high)
        p = min(-math.log1p(-share) * frames / self.slipped_size, 0.99 / self.largest_slip)
        seen = _sized(self.slips, "slip", self.largest_slip)
        return f"slip({p:.3g},{self.largest_slip})", seen


def _sized(count: int, noun: str, largest: int) -> str:
    bound = "up to " if count > 1 and largest > 1 else ""
    return f"{counted(count, noun)} of {bound}{counted(largest, 'byte')}"
