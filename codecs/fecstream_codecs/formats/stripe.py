"""A stripe is k rows of data above r rows of parity, and each column of bytes is a codeword.

Rows are cut into blocks that have CRCs, so each block comes with a Doubt.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, Mask, aligned, round_up
from fecstream_codecs.base.report import Tally
from fecstream_codecs.codes.algebraic.rs256 import FAILED, rs256
from fecstream_codecs.formats.container.reading.placement import Doubt, Doubts
from fecstream_codecs.kernels.stripes import combine_rows
from fecstream_codecs.kernels.vector import LANES

MAX_ROWS = 255
# Past this many entries, the encoder's Fourier transform beats a parity matrix.
_LARGEST_MATRIX = 2400
# Enough for every choice of four among fourteen rows of a MiB.
_MOST_GUESSES, _MOST_GUESSED_BYTES = 2048, 2**35


def empty_rows(count: int, width: int) -> Bytes:
    """Rows that start an odd number of cache lines apart, so they do not fight over cache sets."""
    return aligned(count, round_up(width, 2 * LANES) + LANES)[:, :width]


class _Recipe(NamedTuple):
    matrix: Bytes
    sources: NDArray[np.int64]
    targets: NDArray[np.int64]


class StripeCode:
    """RS(k + r, k), which is MDS: any k rows give the others. Blocks are whole vectors long."""

    def __init__(self, k: int, r: int) -> None:
        self.k, self.r, self._code = k, r, rs256(r)
        self._recipe = functools.lru_cache(maxsize=64)(self._solve)

    def encode(self, rows: Bytes) -> None:
        """Fill the rows of parity."""
        if self.k * self.r > _LARGEST_MATRIX:
            self._code.add_parity(rows[None])
        else:
            self.rebuild(rows, np.arange(len(rows)) >= self.k)

    def rebuild(self, rows: Bytes, erased: Mask, wanted: Mask | None = None) -> None:
        """Fill at most r erased rows, or only those of them that are `wanted`.

        All words lack the same symbols, so one matrix serves all.
        """
        wanted = erased if wanted is None else wanted
        if wanted.any():
            recipe = self._recipe(erased.tobytes(), wanted.tobytes())
            combine_rows(self._code.field.powers, *recipe, rows)

    def correct(self, rows: Bytes, erased: Mask) -> None:
        """Decode errors, and erasures of single bytes. Only the rows of data are corrected."""
        flags = erased.view(np.uint8)[None] if erased.any() else None
        self._code.decode(rows.copy()[None], flags, rows[None, : self.k])

    def mend(self, rows: Bytes, doubts: Doubts, is_right: Callable[[], bool]) -> Tally:
        """Try ways to correct `rows` until `is_right`. `doubts` has a column for each of blocks.

        If none works, the tally has uncorrectable blocks, and only sure repairs have been made.
        A block that proves wrong though it seemed intact becomes doubted.
        """
        doubted = doubts > Doubt.INTACT
        hit, counts = np.flatnonzero(doubted.any(axis=1)), doubted.sum(axis=0)
        # Where rows are only missing, as after a dead disk, nothing need be compared afterwards.
        is_plain = bool((doubts[doubted] == Doubt.MISSING).all())
        hit, easy = hit[:0] if is_plain else hit, counts <= self.r
        before = rows[hit]
        size = rows.shape[1] // doubts.shape[1]
        for first, last in equal_runs(doubted):
            if easy[first]:
                self.rebuild(rows[:, first * size : last * size], doubted[:, first])
        if easy.all() and is_right():
            if is_plain:
                words, symbols = size * int(np.count_nonzero(counts)), size * int(counts.sum())
                return Tally(rows.shape[1], words, 0, symbols, int(counts.max()) / self.r)
            return self._tally(before != rows[hit], doubts[hit], np.repeat(counts, size))

        fallback = rows.copy()
        received = fallback.copy()
        received[hit] = before
        for attempt in self._attempts(doubts, easy):
            for column, erased in attempt:
                words = slice(column * size, (column + 1) * size)
                self._correct(received[:, words], erased, rows[:, words])
            if is_right():
                differs = received != rows
                wrong = differs.reshape(*doubts.shape, size).any(axis=2)
                doubts[wrong & ~doubted] = Doubt.NOISY
                return self._tally(differs, doubts, self.r)
        rows[:] = fallback
        failed = size * int(np.count_nonzero(~easy)) or rows.shape[1]
        return Tally(rows.shape[1], uncorrectable_blocks=failed, load=1.0)

    def unmask(self, rows: Bytes, doubts: Doubts, is_right: Callable[[], bool]) -> None:
        """After `mend` has failed: leave out each choice of rows in turn, until `is_right`.

        Blocks can be wrong despite their CRCs, as when another version's fill a hole. The code
        finds one such row for two of parity, but the digest finds one for each.
        """
        doubted, size = doubts > Doubt.INTACT, rows.shape[1] // doubts.shape[1]
        if doubted.sum(axis=0).max() > self.r:
            return
        self.encode(expected := rows.copy())
        differs = (expected != rows).reshape(*doubts.shape, size).any(axis=(0, 2))
        if not len(columns := np.flatnonzero(differs)):
            return
        span = slice(columns[0], columns[-1] + 1)
        doubted, part = doubted[:, span], rows[:, span.start * size : span.stop * size]
        received, runs = part.copy(), list(equal_runs(doubted))
        spare = self.r - int(doubted[:, differs[span]].sum(axis=0).max())
        suspects = np.flatnonzero(~doubted.all(axis=1)).tolist()
        choices = (itertools.combinations(suspects, count + 1) for count in range(spare))
        most = max(len(rows), min(_MOST_GUESSES, _MOST_GUESSED_BYTES // rows.size))
        for choice in itertools.islice(itertools.chain.from_iterable(choices), most):
            for first, last in runs:
                (erased := doubted[:, first].copy())[list(choice)] = True
                if erased.sum() <= self.r:
                    self.rebuild(part[:, first * size : last * size], erased)
            if is_right():
                return
            part[:] = received

    def _attempts(self, doubts: Doubts, easy: Mask) -> Iterator[list[tuple[int, Mask]]]:
        """Which blocks to erase in which columns: ever fewer, as most of a noisy block is right."""
        if ((doubts == Doubt.MISSING).sum(axis=0) > self.r).any():
            return
        tried: dict[int, int] = {}
        for level in Doubt.TORN, Doubt.BURIED, Doubt.MISSING:
            attempt = []
            for column in np.flatnonzero(~easy).tolist():
                erased = doubts[:, column] >= level
                if (count := int(erased.sum())) <= self.r and tried.get(column) != count:
                    tried[column] = count
                    attempt.append((column, erased))
            if attempt and len(tried) == np.count_nonzero(~easy):
                yield attempt
            elif attempt:
                tried.clear()
        if easy.any():  # A wrong block may have the right CRC.
            yield [(c, doubts[:, c] > Doubt.INTACT) for c in np.flatnonzero(easy).tolist()]

    def _correct(self, received: Bytes, erased: Mask, out: Bytes) -> None:
        """Decode errors and erasures in one column of blocks."""
        failed = self._decode(received, erased, out)
        if failed.any() and not failed.all():
            # The words that did decode show which blocks are wrong throughout.
            ruined = erased | ((received != out)[:, ~failed].mean(axis=1) > 1 / 2)
            if erased.sum() < ruined.sum() <= self.r:
                self._decode(received, ruined, out)

    def _decode(self, received: Bytes, erased: Mask, out: Bytes) -> Mask:
        """Returns which words failed."""
        flags = np.repeat(erased.view(np.uint8)[None, :, None], received.shape[1], axis=2)
        outcome = self._code.decode(
            received[None], flags if erased.any() else None, out[None, : self.k]
        )
        self.encode(out)
        return np.zeros(out.shape[1], np.bool_) if outcome is None else outcome.cost[0] == FAILED

    def _solve(self, erased: bytes, wanted: bytes) -> _Recipe:
        """Lagrange's formula. Row i has the locator X_i, and Σ c_i·f(X_i) = 0 if deg f < r.

        Of the r rows that are not sources, let f vanish at all but the target t. That gives
        c_t = Σ c_i·f(X_i)/f(X_t), where f(X_i) = Π (X_i + X_u) / (X_i + X_t).
        """
        unused, n = np.frombuffer(erased, np.bool_).copy(), len(erased)
        sources = (~unused).nonzero()[0][: self.k]
        targets = np.frombuffer(wanted, np.bool_).nonzero()[0]
        unused[sources[-1] + 1 :] = True
        sums = _locator_sums()[-n:, -n:]
        products = sums[unused].sum(axis=0, dtype=np.int32)
        logs = products[sources, None] - sums[targets][:, sources].T - products[targets]
        return _Recipe((logs % MAX_ROWS).astype(np.uint8, order="C"), sources, targets)

    def _tally(self, differs: Mask, doubts: Doubts, most: NDArray[np.int64] | int) -> Tally:
        """A word spent a parity symbol on each that was gone and two on an error, up to `most`."""
        blocks = differs.reshape(*doubts.shape, differs.shape[1] // doubts.shape[1])
        gone = (doubts >= Doubt.BURIED)[:, :, None]
        changed = (blocks | (doubts == Doubt.MISSING)[:, :, None]).sum(axis=0, dtype=np.uint8)
        errors = (blocks & ~gone).sum(axis=0, dtype=np.uint8)
        cost = np.minimum((gone.sum(axis=0) + 2 * errors.astype(np.int64)).reshape(-1), most)
        corrected = int(np.count_nonzero(changed))
        return Tally(changed.size, corrected, 0, int(changed.sum()), int(cost.max()) / self.r)


@functools.lru_cache(maxsize=32)
def stripe_code(k: int, r: int) -> StripeCode:
    return StripeCode(k, r)


@functools.cache
def _locator_sums() -> Bytes:
    """log(X_i + X_j) for the rows of the longest stripe, and 0 where i = j."""
    field = rs256(1).field
    locators = field.exp[MAX_ROWS - 1 :: -1]
    return (field.log[locators[:, None] ^ locators] % MAX_ROWS).astype(np.uint8)


def equal_runs(table: Mask) -> Iterator[tuple[int, int]]:
    """Each [first, last) of columns that are all the same."""
    changes = np.flatnonzero((table[:, 1:] != table[:, :-1]).any(axis=0)) + 1
    return itertools.pairwise([0, *changes.tolist(), table.shape[1]])
