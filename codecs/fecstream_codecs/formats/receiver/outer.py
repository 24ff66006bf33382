"""The stages before `sync`, which code each frame on its own."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.report import Report
from fecstream_codecs.stages.chain import Chain
from fecstream_codecs.stages.received import Guessed, Received


class OuterResult(NamedTuple):
    """The arrays have a row for each frame."""

    data: Bytes
    failed: Bytes
    report: Report
    erasures: Bytes | None


class OuterCode:
    def __init__(self, chain: Chain, size: int) -> None:
        self.chain, self.size, self.coded_size = chain, size, chain.coded_size(size)
        # Noise may lie beside a silence, so filling it must not spend all of a code's parity.
        self._guesses = [Guessed.ALL if guess else guess for guess in chain.guesses()]
        checks = [stage for stage in chain.stages if stage.has_words]
        self.takes_soft = bool(checks) and checks[-1].takes_soft
        self.word_check_bits = checks[0].check_bits if checks else 0.0
        """Those of one word of the outermost code or CRC."""
        self._counts_bytes = bool(checks) and checks[-1].symbol_bits >= 8

    @functools.cached_property
    def check_bits(self) -> float:
        """Noise passes for a frame about once in 2^check_bits."""
        return sum(self._bits_by_stage)

    @functools.cached_property
    def final_check_bits(self) -> float:
        """Those of the stages whose failures no code after them can overrule."""
        code = next((i for i, stage in enumerate(self.chain.stages) if stage.corrects), None)
        return sum(self._bits_by_stage[: None if code is None else code + 1])

    @functools.cached_property
    def _bits_by_stage(self) -> list[float]:
        inputs = zip(self.chain.stages, self.chain.sizes(self.size), strict=False)
        return [stage.check_bits * stage.words(size) for stage, size in inputs]

    def decode(self, frames: Received) -> OuterResult:
        """`frames` has a row for each."""
        count = len(frames)
        decoded, report = self.chain.decode(frames.reshape(-1), count * self.size, self._guesses)
        erasures = None if decoded.erasures is None else decoded.erasures.reshape(count, -1)
        failed: Any = np.zeros(count, np.bool_) if erasures is None else erasures.any(axis=1)
        data = decoded.data.reshape(count, -1)
        return OuterResult(data, failed, replace(report, verified=False), erasures)

    def encode(self, data: Bytes) -> Bytes:
        return self.chain.encode(data.reshape(-1)).reshape(len(data), -1)

    def symbols_in(self, errors: Bytes) -> Bytes:
        """How many of the innermost code's symbols each row of wrong bits comes to."""
        wrong = errors != 0 if self._counts_bytes else np.bitwise_count(errors)
        return np.asarray(wrong.sum(axis=1, dtype=np.int32))
