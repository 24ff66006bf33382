"""What passes from one stage's decoder to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.buffers import EMPTY, Bytes, padded, round_up

Ratios = NDArray[np.float32]
# A byte's eight ratios as one element, so that they move wherever the byte does.
EIGHT_RATIOS = np.dtype("V32")
# Larger ratios mean nothing more, and sums of these cannot overflow.
CERTAIN = 127.0
_HINTED_WEIGHT = 0.25


@dataclass(frozen=True)
class Received:
    """Data, and what is known about it. The arrays all have the same shape."""

    data: Bytes
    erasures: Bytes | None = None
    """A set bit says that the same bit of `data` cannot be trusted."""
    hinted: bool = False
    """Whether the erasures only come from a failed check, so most of those bits may be right."""
    soft: Bytes | None = None
    """The log-likelihood ratios that `data` was decided from, as EIGHT_RATIOS."""

    @staticmethod
    def nothing() -> "Received":
        return Received(EMPTY)

    @staticmethod
    def from_ratios(values: Bytes) -> "Received":
        """One log-likelihood ratio for each bit, positive for a 0. None may be NaN."""
        ratios = np.ones(round_up(len(values), 8), np.float32)
        ratios[: len(values)] = (
            values.clip(-CERTAIN, CERTAIN) if values.dtype.kind == "f" else values
        )
        erasures = None if ratios.all() else np.packbits(ratios == 0)
        return Received(np.packbits(ratios < 0), erasures, True, ratios.view(EIGHT_RATIOS))

    def ratios(self, strength: float) -> Ratios:
        """One for each bit. Without soft values, a bit that is not erased has this `strength`."""
        if self.soft is not None:
            return self.soft.reshape(-1).view(np.float32)
        ratios = np.float32(strength) - np.unpackbits(self.data) * np.float32(2 * strength)
        if self.erasures is not None:
            ratios[np.unpackbits(self.erasures).view(np.bool_)] *= _HINTED_WEIGHT * self.hinted
        return np.asarray(ratios)

    def hard(self) -> "Received":
        return self if self.soft is None else replace(self, soft=None)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, part: slice) -> "Received":
        return self.map(lambda array: array[part])

    def reshape(self, *shape: int) -> "Received":
        return self.map(lambda array: array.reshape(shape))

    def padded(self, size: int) -> "Received":
        return self.map(lambda array: padded(array, size))

    def without_empty_erasures(self) -> "Received":
        """So that the next stage can take its fast path."""
        return (
            self if self.erasures is None or self.erasures.any() else replace(self, erasures=None)
        )

    def map(self, move: Callable[[Bytes], Bytes]) -> "Received":
        """Rearrange the data, and the knowledge with it."""
        erasures = None if self.erasures is None else move(self.erasures)
        soft = None if self.soft is None else move(self.soft)
        return Received(move(self.data), erasures, self.hinted, soft)

    @staticmethod
    def concatenate(parts: Sequence["Received"], data: Bytes | None = None) -> "Received":
        """Join parts end to end. Pass `data` if theirs already lies joined in one array."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if data is None:
            if len(parts) == 1:
                return parts[0]
            data = np.concatenate([part.data for part in parts])
        erasures = soft = None
        if flagged := [part for part in parts if part.erasures is not None]:
            masks = [np.zeros_like(p.data) if p.erasures is None else p.erasures for p in parts]
            erasures = np.concatenate(masks, axis=None)
        if any(part.soft is not None for part in parts):
            soft = np.concatenate([part.ratios(CERTAIN) for part in parts]).view(EIGHT_RATIOS)
        return Received(data, erasures, all(part.hinted for part in flagged), soft)
