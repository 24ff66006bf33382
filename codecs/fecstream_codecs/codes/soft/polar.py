"""Polar codes, with the reliability order and the CRCs of 5G NR, TS 38.212."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs import tables
from fecstream_codecs.algebra import gf2, polynomials
from fecstream_codecs.base.buffers import Bytes, aligned
from fecstream_codecs.base.quantities import integer
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.codes.soft.soft_code import Decision, Evidence, SoftCode, SoftStage, Wiring
from fecstream_codecs.codes.soft.tiles import Sums, to_tiles
from fecstream_codecs.kernels import polar as kernels
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.kernels.vector.floats import FLOATS_SIZE
from fecstream_codecs.stages.received import CERTAIN

_CRCS = {0: 1, 6: 0x61, 11: 0xE21, 16: 0x11021, 24: 0x1B2B117}
Step = tuple[int, int, int, int]


class PolarCode(SoftCode):
    """The message and its CRC take the most reliable bits of u, in order; the word is u·F^⊗m."""

    def __init__(self, n: int, k: int, crc: int, paths: int, decoder: str) -> None:
        self.n, self.k, self.detects_only, self._paths = n, k, decoder == DETECT, paths
        self.table_bytes, self.work = 2000 * n, 40.0 if paths == 1 else 150.0 * paths
        order = [bit for row in tables.rows("polar-nr.txt") for bit in map(int, row) if bit < n]
        self._free = np.sort(order[n - k - crc :]).astype(np.int32)
        self._frozen = np.isin(np.arange(n), self._free, invert=True).view(np.uint8)
        self._crc = np.empty((k, 0), np.uint8)
        if crc:  # Row i is what message bit i adds to the remainder.
            self._crc = gf2.bits_of(
                polynomials.powers_of_x(_CRCS[crc], k + crc)[: crc - 1 : -1], crc
            )

    @property
    def check_bits(self) -> float:
        """Each path of the list has its own chance to pass the CRC."""
        return max(0.0, self._crc.shape[1] - math.log2(self._paths))

    @functools.cached_property
    def _butterflies(self) -> list[tuple[int, list[int]]]:
        halves = [1 << level for level in range(self.n.bit_length() - 1)]
        return [(i, [i, i + half]) for half in halves for i in range(self.n) if not i & half]

    @functools.cached_property
    def _crc_sums(self) -> list[tuple[int, list[int]]]:
        """Add the message's CRC to the bits of u that hold it."""
        message, checks = self._free[: self.k], self._free[self.k :].tolist()
        pairs = zip(checks, self._crc.T, strict=True)
        return [(bit, [bit, *message[row > 0].tolist()]) for bit, row in pairs]

    @functools.cached_property
    def wiring(self) -> Wiring:
        sums = Sums.of([*self._crc_sums, *self._butterflies])
        return Wiring(self.n, self._free[: self.k], sums, np.arange(self.n, dtype=np.int32))

    @functools.cached_property
    def _unwiring(self) -> Sums:
        """Each half of the encoder is its own inverse."""
        return Sums.of([*self._butterflies, *self._crc_sums])

    def _read(self, words: Bytes) -> tuple[Bytes, Bytes]:
        """From tiles of words to tiles of their messages, and of their CRCs' syndromes."""
        bits = words.copy()
        self._unwiring.run(bits)
        return bits.take(self._free[: self.k], axis=1), bits.take(self._free[self.k :], axis=1)

    @functools.cached_property
    def _crc_checks(self) -> Bytes:
        """The CRC as parity checks on the word."""
        _, syndromes = self._read(to_tiles(np.eye(self.n, dtype=np.uint8)))
        return np.hstack(list(syndromes))[:, : self.n].copy()

    def estimate(self, evidence: Evidence) -> Decision:
        words = self._cancel(evidence) if self._paths == 1 else self._list(evidence)
        messages, syndromes = self._read(words)
        failed = np.ravel(syndromes.any(axis=1))[: evidence.count] if self._crc.size else None
        return Decision(messages, failed, words)

    def _cancel(self, evidence: Evidence) -> Bytes:
        # A bit's ratio sums some n/k noisy values, and must fit in int8: 10 each, down to rate 1/8.
        typical = round(28 * math.sqrt(len(self._free) / self.n))
        tiles = evidence.tiles(min(10, max(2, typical))).view(np.uint8)
        words = aligned(*tiles.shape)
        kernels.successive_cancellation(self._steps, tiles, aligned(2 * self.n, LANES), words)
        return words

    def _list(self, evidence: Evidence) -> Bytes:
        words = np.empty((evidence.count, self.n), np.uint8)
        kernels.list_decode(
            self._steps,
            self._crc_checks,
            self._paths,
            evidence.ratios.astype(np.float32).clip(-CERTAIN, CERTAIN),
            words,
            aligned(2 * self.n, FLOATS_SIZE),
            aligned(self.n, FLOATS_SIZE),
            aligned(self.n.bit_length(), FLOATS_SIZE),
            np.empty(self.n, np.int32),
        )
        return to_tiles(words)

    @functools.cached_property
    def _steps(self) -> NDArray[np.int64]:
        has_list = self._paths > 1

        def decode(size: int, first: int) -> list[Step]:
            frozen = self._frozen[first : first + size]
            if frozen.all():
                return [(kernels.FROZEN, size, first, 0)]
            if has_list and frozen[:-1].all():
                return [(kernels.REPEATED, size, first, 0)]
            if frozen.any():
                return by_halves(size // 2, first)
            below = by_halves(size // 2, first) if has_list else []
            return [(kernels.FREE, size, first, len(below)), *below]

        def by_halves(half: int, first: int) -> list[Step]:
            # Only a list pays for its frozen bits, and so needs their ratios.
            needs_ratios = has_list or not self._frozen[first : first + half].all()
            return [
                *[(kernels.LEFT, half, first, 0)] * needs_ratios,
                *decode(half, first),
                (kernels.RIGHT, half, first, 0),
                *decode(half, first + half),
                (kernels.JOIN, half, first, 0),
            ]

        return np.array(decode(self.n, 0), np.int64)


class Polar(SoftStage):
    name = "polar"
    summary = "Polar code in the 5G order; list=8 with crc=11 gives CRC-aided list decoding"
    example = "polar(1024,512)"
    parameters = (
        Parameter("n", integer),
        Parameter("k", integer),
        Parameter("crc", integer, 0),
        Parameter("list", integer_in(1, 32), 1),
        decoders("sc"),
    )

    def __init__(self, n: int, k: int, crc: int, list: int, decoder: str) -> None:
        if n not in (sizes := [2**m for m in range(1, 11)]):
            nearest = min(sizes, key=lambda size: abs(size - n))
            raise ParameterError("n", f"n is a power of two up to 1024; the nearest is {nearest}")
        if crc not in _CRCS:
            raise ParameterError("crc", "the CRC has 6, 11, 16 or 24 bits")
        if not 1 <= k <= n - max(1, crc):
            raise ParameterError("k", f"k must be from 1 to {n - max(1, crc)}")
        super().__init__(
            PolarCode(n, k, crc, list, decoder), n=n, k=k, crc=crc, list=list, decoder=decoder
        )
