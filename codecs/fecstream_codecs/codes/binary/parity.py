"""The two simplest codes, which are each other's duals."""

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.syntax import Parameter, integer_in
from fecstream_codecs.codes.binary.linear_code import BOUNDED, LinearCode
from fecstream_codecs.codes.packed import Counts, PackedStage, decoders
from fecstream_codecs.kernels.syndromes import vote


class Parity(PackedStage):
    name = "parity"
    summary = "An even parity bit after each k bits: detects one error, or fills one erasure"
    example = "parity(8)"
    parameters = (Parameter("k", integer_in(1, 65_535)), decoders(BOUNDED))

    def __init__(self, k: int, decoder: str) -> None:
        code = LinearCode(np.ones((1, k + 1), np.uint8), np.array([k]), decoder, distance=2)
        super().__init__(code, k=k, decoder=decoder)


class Repetition(LinearCode):
    def __init__(self, n: int, decoder: str) -> None:
        checks = np.hstack((np.ones((n - 1, 1), np.uint8), np.eye(n - 1, dtype=np.uint8)))
        super().__init__(checks, np.arange(1, n), decoder, distance=n)

    def correct(self, words: Bytes, count: int) -> Counts:
        if self.detects_only:
            return super().correct(words, count)
        changed = np.empty(count, np.int32)
        vote(words, self.n, changed)
        return changed


class Repeat(PackedStage):
    name = "repeat"
    summary = "Each bit n times, decoded by majority; repeat(3) is triple modular redundancy"
    example = "repeat(3)"
    parameters = (Parameter("n", integer_in(2, 255)), decoders("majority"))

    def __init__(self, n: int, decoder: str) -> None:
        super().__init__(Repetition(n, decoder), n=n, decoder=decoder)
