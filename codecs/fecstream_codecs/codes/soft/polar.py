"""Polar codes, with the reliability order and the CRCs of 5G NR, TS 38.212."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs import tables
from fecstream_codecs.algebra import gf2, polynomials
from fecstream_codecs.base.buffers import Bytes, aligned
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer, integer_in
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.codes.soft.soft_code import Estimate, Evidence, SoftCode, SoftStage, Wiring
from fecstream_codecs.codes.soft.tiles import Sums, from_tiles, to_tiles
from fecstream_codecs.kernels import polar as kernels
from fecstream_codecs.kernels.vector import LANES

_CRCS = {0: 1, 6: 0x61, 11: 0xE21, 16: 0x11021, 24: 0x1B2B117}
_TYPICAL = 10


class PolarCode(SoftCode):
    """The message and its CRC take the most reliable bits of u, in order; the word is u·F^⊗m."""

    def __init__(self, n: int, k: int, crc: int, paths: int, decoder: str) -> None:
        self.n, self.k, self.detects_only, self._paths = n, k, decoder == DETECT, paths
        self.table_bytes, self.work = 2000 * n, 40.0 if paths == 1 else 600.0 * paths
        order = [bit for row in tables.rows("polar-nr.txt") for bit in map(int, row) if bit < n]
        self._free = np.sort(order[n - k - crc :]).astype(np.int32)
        self._frozen = np.isin(np.arange(n), self._free, invert=True).view(np.uint8)
        self._crc = np.empty((k, 0), np.uint8)
        if crc:  # Row i is what message bit i adds to the remainder.
            self._crc = gf2.bits_of(
                polynomials.powers_of_x(_CRCS[crc], k + crc)[: crc - 1 : -1], crc
            )

    @functools.cached_property
    def _butterflies(self) -> list[tuple[int, list[int]]]:
        halves = [1 << level for level in range(self.n.bit_length() - 1)]
        return [(i, [i, i + half]) for half in halves for i in range(self.n) if not i & half]

    @functools.cached_property
    def _transform(self) -> Sums:
        """It is its own inverse."""
        return Sums.of(self._butterflies)

    @functools.cached_property
    def wiring(self) -> Wiring:
        message, checks = self._free[: self.k], self._free[self.k :].tolist()
        crc = [(bit, message[row > 0]) for bit, row in zip(checks, self._crc.T, strict=True)]
        return Wiring(
            self.n, message, Sums.of([*crc, *self._butterflies]), np.arange(self.n, dtype=np.int32)
        )

    def estimate(self, evidence: Evidence) -> Estimate:
        if self._paths == 1:
            tiles = evidence.tiles(_TYPICAL).view(np.uint8)
            words = aligned(*tiles.shape)
            kernels.successive_cancellation(self._steps, tiles, aligned(2 * self.n, LANES), words)
            bits = words.copy()
            self._transform.run(bits)
            free = bits.take(self._free, axis=1)
            if not self._crc.size:
                return Estimate(free, None, words)
            candidates = from_tiles(free, evidence.count)[:, None]
        else:
            candidates = self._list(evidence)
        messages, checks = candidates[..., : self.k], candidates[..., self.k :]
        passes = np.asarray((gf2.product(messages, self._crc) == checks).all(axis=2))
        best = to_tiles(messages[np.arange(evidence.count), passes.argmax(axis=1)])
        return Estimate(best, np.asarray(~passes.any(axis=1)) if self._crc.size else None)

    def _list(self, evidence: Evidence) -> Bytes:
        paths, free = self._paths, len(self._free)
        candidates = np.empty((evidence.count, paths, free), np.uint8)
        kernels.list_decode(
            evidence.floats,
            self._frozen,
            np.empty((paths, 2 * self.n)),
            np.empty((paths, 2 * self.n), np.uint8),
            np.empty((2 * paths, kernels.OWNER_COLUMNS), np.int64),
            np.empty((2, 2 * paths)),
            np.empty((free, paths), np.int64),
            candidates,
        )
        return candidates

    @functools.cached_property
    def _steps(self) -> NDArray[np.int64]:
        def decode(size: int, first: int) -> Iterator[tuple[int, int, int]]:
            frozen, half = self._frozen[first : first + size], size // 2
            if frozen.all() or not frozen.any():
                yield kernels.FROZEN if frozen[0] else kernels.FREE, size, first
                return
            if not frozen[:half].all():
                yield kernels.LEFT, half, first
            yield from decode(half, first)
            yield kernels.RIGHT, half, first
            yield from decode(half, first + half)
            yield kernels.JOIN, half, first

        return np.array(list(decode(self.n, 0)), np.int64)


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
