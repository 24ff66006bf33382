"""The turbo codes of LTE and UMTS, without rate matching. Only their interleavers differ."""

import functools
from typing import Any

import numpy as np

from fecstream_codecs.base.buffers import Bytes, aligned, ceil_div
from fecstream_codecs.base.quantities import integer
from fecstream_codecs.base.syntax import Parameter, integer_in, number_in, one_of
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.codes.soft.soft_code import Decision, Evidence, SoftCode, SoftStage, Wiring
from fecstream_codecs.codes.soft.tiles import Indices, Sums, to_tiles
from fecstream_codecs.codes.soft.turbo_interleavers import INTERLEAVERS
from fecstream_codecs.kernels import turbo as kernels
from fecstream_codecs.kernels.turbo import STATES, TAIL, WINDOW
from fecstream_codecs.kernels.vector import LANES

# The sizes of a ratio. Smaller ones lose words to rounding, and with larger ones the costs of good
# paths no longer fit in a byte.
_TYPICAL, _LARGEST = 12, 63


class TurboCode(SoftCode):
    """Two recursive encoders, one fed in order and one through a permutation.

    A word is u, z1, z2 for each message bit, then x, z for each tail step of each encoder.
    """

    def __init__(self, permutation: Bytes, decoder: str, iterations: int, scale: float) -> None:
        k = len(permutation)
        self.n, self.k, self.detects_only = 3 * k + 4 * TAIL, k, decoder == DETECT
        self._iterations, self._scale = iterations, round(256 * scale)
        self.table_bytes, self.work = 2000 * k, 20.0 * iterations
        order = np.arange(k, dtype=np.int64)
        tails = 3 * k + 2 * np.arange(2 * TAIL).reshape(2, TAIL)
        # Each encoder's rows, in a layout that has u, z1, z2 and the tails one after another.
        self._systematic: Indices = np.hstack(([order, permutation], tails)).astype(np.int32)
        self._orders = self._systematic[:, :k].copy()
        self._parity: Indices = np.hstack(([k + order, 2 * k + order], tails + 1)).astype(np.int32)
        self._sent = np.r_[np.arange(3 * k).reshape(3, k).T.reshape(-1), 3 * k : self.n].astype(
            np.int32
        )

    @functools.cached_property
    def wiring(self) -> Wiring:
        steps: list[tuple[int, list[int]]] = []
        for inputs, outputs in zip(self._systematic.tolist(), self._parity.tolist(), strict=True):
            # The feedback bits a[t] go in turn through four spare rows, which end as zeros.
            for t, (x, z) in enumerate(zip(inputs, outputs, strict=True)):
                now, one_ago, two_ago, three_ago = (self.n + (t - ago) % 4 for ago in range(4))
                if t >= self.k:
                    steps.append((x, [two_ago, three_ago]))
                steps += [(now, [x, two_ago, three_ago]), (z, [now, one_ago, three_ago])]
            steps += [(self.n + spare, []) for spare in range(4)]
        return Wiring(self.n + 4, np.arange(self.k, dtype=np.int32), Sums.of(steps), self._sent)

    def estimate(self, evidence: Evidence) -> Decision:
        if evidence.is_hard:
            as_sent = to_tiles(evidence.bits)
            messages = np.ascontiguousarray(as_sent[:, : 3 * self.k : 3])
            if np.array_equal(self.words(messages), as_sent):
                return Decision(messages, np.zeros(evidence.count, np.bool_), as_sent)
        tiles, k = evidence.tiles(_TYPICAL, _LARGEST).view(np.uint8), self.k
        bits, failed = aligned(len(tiles), k, LANES), aligned(len(tiles), LANES)
        kernels.decode(
            tiles,
            self._orders,
            self._iterations,
            self._scale,
            aligned(k, LANES),
            aligned(2, k, LANES),
            aligned(ceil_div(k, WINDOW), STATES * LANES),
            aligned(WINDOW, STATES * LANES),
            bits,
            failed,
        )
        return Decision(bits, failed.reshape(-1)[: evidence.count].view(np.bool_))


class Turbo(SoftStage):
    name = "turbo"
    summary = "Turbo code at rate 1/3: LTE's 188 sizes up to 6144 bits, or 3G's with standard=umts"
    example = "turbo(1024)"
    parameters = (
        Parameter("k", integer),
        decoders("max-log-map"),
        Parameter("iterations", integer_in(1, 100), 6),
        Parameter("scale", number_in(0.1, 1), 0.75),
        Parameter("standard", one_of(*INTERLEAVERS), "lte"),
    )

    def __init__(self, k: int, standard: str, **settings: Any) -> None:
        code = TurboCode(INTERLEAVERS[standard](k), **settings)
        super().__init__(code, k=k, standard=standard, **settings)
