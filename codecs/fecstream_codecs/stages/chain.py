"""Stages applied one after another."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fecstream_codecs.base.buffers import Bytes, padded
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.stages.received import Guessed, Received
from fecstream_codecs.stages.stage import Stage

# A stage with so many check bits vouches for what passes it.
_VOUCHING_BITS = 16


class Chain:
    """With `full_depth`, zeros pad each stage's input to its full size, as the container wants."""

    def __init__(self, stages: Sequence[Stage], full_depth: bool) -> None:
        self.stages, self._full_depth = tuple(stages), full_depth
        self._outermost_code = next((stage for stage in stages if stage.corrects), None)
        self._last_sizes = [-1]
        self._last_steps: tuple[int, list[tuple[Stage, int, int, int]] | None] = -1, None

    def sizes(self, size: int) -> list[int]:
        """The length of the data before each stage, and after the last."""
        if (sizes := self._last_sizes)[0] != size:  # Most groups have the same size.
            sizes = [size]
            for stage in self.stages:
                sizes.append(stage.coded_size(self._padded(stage, sizes[-1])))
            self._last_sizes = sizes
        return sizes

    def coded_size(self, size: int) -> int:
        return self.sizes(size)[-1]

    def largest_input(self, coded_size: int) -> int:
        """The most data that encodes to no more than `coded_size` bytes."""
        fitting = bisect.bisect_right(range(coded_size + 1), coded_size, key=self.coded_size)
        return max(0, fitting - 1)

    def check_decodes_alone(self) -> None:
        for stage in self.stages:
            if not stage.decodes_alone:
                raise PipelineError(
                    f"{stage} sends too little to decode even an undamaged word by itself, so it "
                    "is only for raw mode and combine; use rv=0, a larger n or more iterations"
                )

    def encode(self, data: Bytes) -> Bytes:
        for stage in self.stages:
            data = stage.encode(padded(data, self._padded(stage, len(data))))
        return data

    def encode_in_place(self, room: Bytes, size: int, padded_size: int) -> Bytes:
        """Encode the first `size` bytes of `room`, and use the rest of it if the stages can.

        Zeros pad the result to `padded_size`.
        """
        steps = self._systematic_steps(size)
        if steps is None or padded_size > len(room):
            return padded(self.encode(room[:size]), padded_size)
        for stage, plain, full, coded in steps:
            room[plain:full] = 0
            stage.add_parity(room[:coded], full)
        room[self.coded_size(size) : padded_size] = 0
        return room[:padded_size]

    def is_systematic(self, size: int) -> bool:
        """Whether so much data stands unchanged at the start of what it encodes to."""
        return self._systematic_steps(size) is not None

    def _systematic_steps(self, size: int) -> list[tuple[Stage, int, int, int]] | None:
        """Each stage's input size before and after padding, and its output size."""
        if (known := self._last_steps)[0] != size:
            sizes = zip(self.stages, self.sizes(size), self.sizes(size)[1:], strict=False)
            steps = [(stage, n, self._padded(stage, n), coded) for stage, n, coded in sizes]
            is_systematic = all(stage.is_systematic(full) for stage, _, full, _ in steps)
            known = self._last_steps = size, steps if is_systematic else None
        return known[1]

    def decode(
        self, received: Received, size: int, guesses: Sequence[Guessed] = ()
    ) -> tuple[Received, Report]:
        """Pass `guesses()` unless a digest will check the result."""
        report = Report()
        for index, (stage, plain) in reversed(list(enumerate(self._inputs(size)))):
            if guesses:
                received = replace(received, guessed=guesses[index])
            received, tally = stage.decode(received, self._padded(stage, plain))
            received = received[:plain]
            self.count(report, stage, tally)
        return received, report

    def guesses(self) -> list[Guessed]:
        """Which erasures are guesses at each stage, when no digest checks the result."""
        guesses = [Guessed.NONE] * len(self.stages)
        for index, stage in enumerate(self.stages):
            if stage.corrects and not any(map(_vouches, self.stages[:index])):
                inner = next((s for s in self.stages[index + 1 :] if s.has_words), None)
                if inner is None:  # The caller's own blanks are taken at their word.
                    guesses[index] = Guessed.HINTS
                elif not _vouches(inner):
                    guesses[index] = Guessed.ALL
        return guesses

    def count(self, report: Report, stage: Stage, tally: Tally) -> None:
        if tally.blocks:
            report.count(stage.name, tally)
        if stage is self._outermost_code:
            report.load = max(report.load, tally.load)

    def all_lost(self, size: int, times: int = 1) -> Report:
        """The report on `size` bytes, `times` over, of which too little came to try decoding."""
        report = Report()
        for stage, plain in self._inputs(size):
            words = times * stage.words(self._padded(stage, plain))
            self.count(report, stage, Tally(words, uncorrectable_blocks=words, load=1.0))
        return report

    def shrunk(self, size: int) -> "Chain":
        stages: list[Stage] = []
        for stage in self.stages:
            stages.append(stage.shrunk(size, stages[-1] if stages else None))
            size = stages[-1].coded_size(self._padded(stages[-1], size))
        return Chain(stages, self._full_depth)

    def _inputs(self, size: int) -> Iterator[tuple[Stage, int]]:
        return zip(self.stages, self.sizes(size), strict=False)

    def _padded(self, stage: Stage, size: int) -> int:
        return stage.full_size(size) if self._full_depth else size


def _vouches(stage: Stage) -> bool:
    return stage.check_bits >= _VOUCHING_BITS
