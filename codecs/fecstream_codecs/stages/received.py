"""What passes from one stage's decoder to the next."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import EMPTY, Bytes, padded, round_up
from fecstream_codecs.kernels.tiles import pack_signs
from fecstream_codecs.kernels.vector import LANES

Ratios = NDArray[np.float32] | NDArray[np.int8]
# Decoders take any larger ratio for this one.
CERTAIN = 127
_HINTED_WEIGHT = 0.25


def in_eights(ratios: Bytes) -> Bytes:
    """A byte's eight ratios as one element, so that they move wherever the byte does."""
    return np.ascontiguousarray(ratios).view(f"V{8 * ratios.itemsize}")


def flags_by_row(flagged: Bytes, size: int) -> Bytes:
    """A mask of `size` bytes for each flag, along a new second axis."""
    return np.repeat((flagged * np.uint8(0xFF))[:, None], size, axis=1)


class Guessed(enum.IntEnum):
    """Which erasures are guesses: no check says that the other bits, or the result, are right.

    A decoder that spent all its parity on them would turn noise into a codeword.
    """

    NONE = 0
    HINTS = 1
    ALL = 2


@dataclass(frozen=True)
class Received:
    """Data, and what is known about it. The arrays all have the same shape."""

    data: Bytes
    erasures: Bytes | None = None
    """A set bit says that the same bit of `data` cannot be trusted."""
    hinted: bool = False
    """Whether the erasures only come from a failed check, so most of those bits may be right."""
    soft: Bytes | None = None
    """The log-likelihood ratios that `data` was decided from, `in_eights`."""
    blanks: Bytes | None = None
    """Those of the hinted erasures where nothing arrived, as in a hole."""
    guessed: Guessed = Guessed.NONE

    @property
    def firm(self) -> Bytes | None:
        """The erasures that a decoder must not overrule. A hole of zeros passes for a codeword."""
        return self.blanks if self.hinted else self.erasures

    @staticmethod
    def with_failures(
        data: Bytes, failed: Bytes, blank: Bytes, spread: Callable[[Bytes], Bytes]
    ) -> "Received":
        """A decoder's output. `spread` turns a flag for each word into a mask like `data`."""
        blanks = spread(failed & blank) if (failed & blank).any() else None
        return Received(data, spread(failed), hinted=True, blanks=blanks)

    @staticmethod
    def nothing() -> "Received":
        return Received(EMPTY)

    @staticmethod
    def from_ratios(values: Bytes) -> "Received":
        """One log-likelihood ratio for each bit, positive for a 0. None may be NaN."""
        ratios = values if values.dtype == np.int8 else values.astype(np.float32, copy=False)
        if len(ratios) % 8:
            ratios = np.append(ratios, np.ones(-len(ratios) % 8, ratios.dtype))
        data, erasures = _signs(ratios)
        if not erasures.any():
            return Received(data, soft=in_eights(ratios))
        # A lone zero is a close call, but eight in a row are silence.
        blanks = (erasures == 0xFF) * np.uint8(0xFF)
        return Received(data, erasures, True, in_eights(ratios), blanks)

    def ratios(self, strength: float) -> Ratios:
        """One for each bit. Without soft values, a bit that is not erased has this `strength`."""
        if self.soft is not None:
            kind: Any = np.int8 if self.soft.itemsize == 8 else np.float32
            return np.asarray(self.soft.reshape(-1).view(kind))
        ratios = np.float32(strength) - np.unpackbits(self.data) * np.float32(2 * strength)
        if self.erasures is not None:
            ratios[np.unpackbits(self.erasures).view(np.bool_)] *= _HINTED_WEIGHT
        if self.firm is not None:
            ratios[np.unpackbits(self.firm).view(np.bool_)] = 0
        return np.asarray(ratios, np.float32)

    def has_firm(self, axis: int) -> Bytes:
        """Whether each word along this axis has a firm erasure."""
        return np.asarray((np.zeros_like(self.data) if self.firm is None else self.firm).any(axis))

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
            self
            if self.erasures is None or self.erasures.any()
            else replace(self, erasures=None, blanks=None)
        )

    def map(self, move: Callable[[Bytes], Bytes]) -> "Received":
        """Rearrange the data, and the knowledge with it."""
        erasures = None if self.erasures is None else move(self.erasures)
        soft = None if self.soft is None else move(self.soft)
        blanks = None if self.blanks is None else move(self.blanks)
        return Received(move(self.data), erasures, self.hinted, soft, blanks, self.guessed)

    @staticmethod
    def concatenate(parts: Sequence["Received"], data: Bytes | None = None) -> "Received":
        """Join parts end to end. Pass `data` if theirs already lies joined in one array."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if data is None:
            if len(parts) == 1:
                return parts[0]
            data = np.concatenate([part.data for part in parts])

        def joined(masks: list[Bytes | None]) -> Bytes | None:
            if all(mask is None for mask in masks):
                return None
            pairs = zip(masks, parts, strict=True)
            return np.concatenate(
                [np.zeros_like(p.data) if m is None else m for m, p in pairs], axis=None
            )

        soft, hinted = None, any(part.hinted for part in parts)
        if kinds := [part.ratios(0).dtype for part in parts if part.soft is not None]:
            ratios = [part.ratios(CERTAIN).astype(kinds[0], copy=False) for part in parts]
            soft = in_eights(np.concatenate(ratios))
        blanks = joined([part.firm for part in parts]) if hinted else None
        erasures = joined([part.erasures for part in parts])
        guessed = max((part.guessed for part in parts), default=Guessed.NONE)
        return Received(data, erasures, hinted, soft, blanks, guessed)


def _signs(ratios: Bytes) -> tuple[Bytes, Bytes]:
    """Which are negative, and which are zero, as packed bits."""
    if ratios.dtype != np.int8:
        return np.packbits(ratios < 0), np.packbits(ratios == 0)
    values = padded(np.ascontiguousarray(ratios).view(np.uint8), round_up(len(ratios), LANES))
    signs = np.empty((2, len(values) // LANES), np.int64)
    pack_signs(values, *signs)
    negative, zero = signs.view(np.uint8)[:, : len(ratios) // 8]
    return negative, zero
