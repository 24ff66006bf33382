"""A second try at frames whose Reed-Solomon words fail after Viterbi decoding.

The words of a frame are interleaved, so those that decode are known bytes at short intervals. With
those and the markers pinned, Viterbi's algorithm makes fewer and shorter bursts of errors, and more
words decode. When that stalls, the bytes beside known errors are tried as erasures. Then a few
passes with the symbols' weights shaken show which other bytes are close calls.
"""

import functools

import numpy as np

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.codes.algebraic.chance import check_bits
from fecstream_codecs.codes.algebraic.reed_solomon import ReedSolomon
from fecstream_codecs.codes.algebraic.rs256 import FAILED
from fecstream_codecs.formats.receiver.inner import InnerCode
from fecstream_codecs.formats.receiver.layout import FrameFormat
from fecstream_codecs.formats.receiver.markers import FixedMarker
from fecstream_codecs.framing.interleave import Interleave
from fecstream_codecs.framing.scramble import Mask
from fecstream_codecs.stages.chain import Chain
from fecstream_codecs.stages.received import CERTAIN
from fecstream_codecs.stages.stage import Stage

# Each try with erasures passes a wrong word less than once in 2^this.
_CHECK_BITS = 28
_ERASURE_STEP = 4
_SHAKES, _SHAKE = 3, 0.2


@functools.lru_cache(maxsize=4)
def _weights(length: int) -> Bytes:
    """For each count of stalls, how much each symbol counts. They are the same in every run."""
    signs = 1 - 2 * np.random.default_rng(0).integers(2, size=(1 + _SHAKES, length))
    signs[0] = 0
    return np.asarray(1 + _SHAKE * signs, np.float32)


def _safe_tries(n: int, r: int) -> list[tuple[int, int]]:
    """Counts of erasures, each with the most errors to correct beside them, if that gains any."""
    tries = []
    for erasures in range(_ERASURE_STEP, r, _ERASURE_STEP):
        for errors in range((r - erasures) // 2, max(-1, r // 2 - erasures), -1):
            if check_bits(n, r, 8, errors, erasures) >= _CHECK_BITS:
                tries.append((erasures, errors))
                break
    return tries


class Rescue:
    def __init__(self, inner: InnerCode, marker: FixedMarker, rs: ReedSolomon, mask: Bytes) -> None:
        self._inner, self._marker, self._code, self._mask = inner, marker, rs.byte_code, mask
        self.n = rs.n
        self._tries = _safe_tries(rs.n, rs.n - rs.k)

    @staticmethod
    def of(layout: FrameFormat, inner: InnerCode) -> "Rescue | None":
        """None unless a frame is one block of interleaved words, inside a convolutional code."""
        stages, size = list(layout.outer.chain.stages), layout.outer.coded_size
        scramblers: list[Stage] = []
        while stages and isinstance(stages[-1], Mask):
            scramblers.insert(0, stages.pop())
        depth = 1
        if stages and isinstance(interleaver := stages[-1], Interleave):
            depth, stages = interleaver.depth, stages[:-1]
        rs, marker = stages[-1] if stages else None, layout.marker
        if not (inner.code and isinstance(marker, FixedMarker) and isinstance(rs, ReedSolomon)):
            return None
        if not rs.corrects or min(depth, rs.depth) > 1 or rs.n * rs.depth * depth != size:
            return None
        mask = Chain(scramblers, full_depth=False).encode(np.zeros(size, np.uint8))
        return Rescue(inner, marker, rs, mask)

    def run(self, ratios: Bytes, bodies: Bytes, continued: Bytes) -> tuple[Bytes, Bytes]:
        """Returns the bodies as they were sent, and a flag for each that was saved.

        `continued` says whether a marker follows each frame.
        """
        first = (bodies ^ self._mask).reshape(len(bodies), self.n, -1)
        words, solved = first.copy(), np.zeros(first.shape[::2], np.bool_)
        self._solve(words, solved)
        votes, stalls = np.zeros(first.shape, np.int8), np.zeros(len(words), np.int64)
        active = np.arange(len(words))
        while len(active):
            some, done = words[active], solved[active]
            shaken = ratios[active] * _weights(ratios.shape[1])[stalls[active]]
            again = self._decode_pinned(shaken, some, done, continued[active])
            again = np.where(done[:, None], some, again)
            self._solve(again, done)
            # A pass that was shaken is a worse guess than the last, but shows where that is weak.
            keep = (stalls[active] > 0)[:, None] & ~done
            some = np.where(keep[:, None], some, again)
            votes[active] += again != np.where(keep[:, None], some, first[active])
            if len(stalled := np.flatnonzero((done == solved[active]).all(axis=1))):
                part, part_done = some[stalled], done[stalled]
                self._solve_with_erasures(part, part_done, votes[active[stalled]])
                some[stalled], done[stalled] = part, part_done
            gained = (done != solved[active]).any(axis=1)
            words[active], solved[active] = some, done
            stalls[active] = np.where(gained, 0, stalls[active] + 1)
            votes[active[gained]] = 0
            active = active[(stalls[active] <= _SHAKES) & ~done.all(axis=1)]
        return words.reshape(len(words), -1) ^ self._mask, np.asarray(solved.all(axis=1))

    def _decode_pinned(self, ratios: Bytes, words: Bytes, solved: Bytes, continued: Bytes) -> Bytes:
        marker, start = self._marker, self._inner.margin
        body = slice(start + marker.body.start, start + marker.body.stop)
        values = np.zeros((len(words), self._inner.length(marker.period)), np.uint8)
        sure = np.zeros(values.shape, np.int8)
        for at, present in (start, True), (start + marker.period, continued[:, None]):
            values[:, at : at + marker.reach] = marker.word
            sure[:, at : at + marker.reach] = present
        values[:, body] = words.reshape(len(words), -1) ^ self._mask
        sure[:, body] = np.tile(solved, self.n)
        signs = 1 - 2 * np.unpackbits(values, axis=1).view(np.int8)
        known = signs * np.repeat(CERTAIN * sure, 8, axis=1)
        decoded = self._inner.decode(ratios, marker.period, known)[0]
        return np.asarray(decoded[:, body] ^ self._mask).reshape(words.shape)

    def _solve(
        self, words: Bytes, solved: Bytes, erased: Bytes | None = None, most_cost: int = FAILED - 1
    ) -> None:
        """Correct in place the words that are not yet solved, and mark those that now are."""
        corrected = np.empty_like(words)
        outcome = self._code.decode(words, erased, corrected)
        newly = ~solved if outcome is None else ~solved & (outcome.cost <= most_cost)
        np.copyto(words, corrected, where=newly[:, None])
        solved |= newly

    def _solve_with_erasures(self, words: Bytes, solved: Bytes, votes: Bytes) -> None:
        # Errors come in bursts, so a byte is suspect if the passes differ on it or its neighbours.
        line = np.pad(votes.reshape(len(words), -1), ((0, 0), (1, 1)))
        doubt = (line[:, :-2] + 3 * line[:, 1:-1] + line[:, 2:]).reshape(words.shape)
        ranks = np.argsort(np.argsort(-doubt, axis=1, kind="stable"), axis=1)
        for erasures, errors in self._tries:
            erased = (ranks < erasures) & ~solved[:, None]
            self._solve(words, solved, erased.view(np.uint8), erasures + 2 * errors)
