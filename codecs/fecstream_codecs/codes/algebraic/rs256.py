"""A Reed-Solomon code over GF(256), on batches of words."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from fecstream_codecs.algebra.field256 import field256
from fecstream_codecs.base.buffers import EMPTY, Bytes, aligned, round_up
from fecstream_codecs.base.report import Tally
from fecstream_codecs.codes.algebraic.chance import too_few_checks
from fecstream_codecs.kernels import reed_solomon as kernels
from fecstream_codecs.kernels.gf256 import ORDER
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.stages.received import Guessed, Received

FAILED = kernels.FAILED
_NO_WORDS = EMPTY.reshape(0, 0, 0)
# The work of the Fourier transform and of each point after it, counted in matrix entries.
_FOURIER_COST, _POINT_COST = 1200, 28


class _Workspace(threading.local):
    def __init__(self) -> None:
        self.scratch = aligned(*kernels.SCRATCH_SHAPE)


_workspace = _Workspace()


class Outcome(NamedTuple):
    """For each word, in the shape (count, depth)."""

    changed: Bytes
    """The symbols corrected."""
    cost: Bytes
    """The parity symbols that it took (one an erasure, two an error), or FAILED."""

    def tally(self, r: int) -> Tally:
        worst, changed, failures = int(self.cost.max(initial=0)), self.changed, 0
        if worst == FAILED:
            failed = self.cost == FAILED
            failures, changed = int(np.count_nonzero(failed)), changed * ~failed
        corrected = int(np.count_nonzero(changed))
        return Tally(self.cost.size, corrected, failures, int(changed.sum()), min(1.0, worst / r))


class Rs256:
    """All the codes with `r` parity symbols and these roots; a batch's shape gives the length.

    Batches have the shape (count, symbols, depth), and batch[i, :, j] is a word.
    """

    def __init__(self, r: int, polynomial: int, fcr: int, step: int, dual: bool) -> None:
        self.r, self.fcr, self.step = r, fcr, step
        self.field = field256(polynomial, dual)
        self.root_logs = step * (fcr + np.arange(r)) % ORDER
        self._points = np.resize(self.root_logs, round_up(r, 4)).astype(np.uint8)

    def encode(self, messages: Bytes, words: Bytes) -> None:
        """Fill `words` with the messages and their parity."""
        words[:, : messages.shape[1]] = messages
        self.add_parity(words)

    def add_parity(self, words: Bytes) -> None:
        """Fill the last r symbols of each word."""
        k = words.shape[1] - self.r
        if self._fourier_pays(k - self.r):
            roots, matrix = self._points, self._interpolation
        else:
            roots, matrix = EMPTY, self._remainders[:k]
        kernels.encode(words, self.r, self.field.powers, roots, matrix, _workspace.scratch)

    def kernel_tables(self, n: int) -> tuple[Bytes, Bytes, Bytes, Bytes]:
        """The field's powers, the roots, their interpolation, and the parity of x^(n-1)."""
        return (
            self.field.powers,
            self._points,
            self._interpolation,
            self._remainders[n - self.r - 1],
        )

    def corrector(self) -> tuple[int, Bytes, Bytes, Bytes]:
        """The step, native powers, places and scratch that `find_errors` needs on this thread."""
        return self.step, self.field.native_powers, self._places, _workspace.scratch

    def all_codewords(self, words: Bytes) -> bool:
        """It stops at the first that is not."""
        return not self._run_decoder(words, _NO_WORDS, _NO_WORDS, EMPTY, EMPTY)

    def decode(
        self, words: Bytes, erasures: Bytes | None, messages: Bytes, guessed: bool = False
    ) -> Outcome | None:
        """Fill `messages` with as many symbols of each word as it has room for.

        Failed words are left as they came. None means no damage. If the erasures are `guessed`,
        a word also fails unless enough parity is left to show that it is right.
        """
        count, n, depth = words.shape
        messages[:] = words[:, : messages.shape[1]]
        results = np.zeros((2, count * depth + LANES), np.uint8)
        erasures = _NO_WORDS if erasures is None else erasures
        looked = self._run_decoder(words, erasures, messages, results[0], results[1])
        if not looked:
            return None
        outcome = Outcome(*results[:, :-LANES].reshape(2, count, depth))
        if guessed and len(erasures):
            erased = np.count_nonzero(erasures, axis=1)
            block, word = np.nonzero(too_few_checks(n, self.r, 8, erased, *outcome))
            outcome.cost[block, word] = FAILED
            messages[block, :, word] = words[block, : messages.shape[1], word]
        return outcome

    def _run_decoder(
        self, words: Bytes, erasures: Bytes, messages: Bytes, changed: Bytes, cost: Bytes
    ) -> bool:
        n = words.shape[1]
        return kernels.decode(
            words,
            erasures,
            messages,
            changed,
            cost,
            self.r,
            self.step,
            self.field.powers,
            self.field.native_powers,
            self._points if self._fourier_pays(n) else EMPTY,
            self._parity_checks[:n],
            self._places,
            _workspace.scratch,
        )

    def decode_received(self, words: Received, messages: Bytes, correct: bool) -> Outcome | None:
        """`decode`, for erasures that may only be hints, or to detect errors and leave them."""
        guessed = words.guessed >= (Guessed.HINTS if words.hinted else Guessed.ALL)
        outcome = self.decode(words.data, words.erasures, messages, guessed)
        if outcome and words.hinted and words.erasures is not None and FAILED in outcome.cost:
            # The hints were more than some words can use, so those must find their own errors.
            firm = 0 if words.firm is None else words.firm
            usable = np.where((outcome.cost == FAILED)[:, None], firm, words.erasures)
            outcome = self.decode(words.data, usable, messages, words.guessed == Guessed.ALL)
        if outcome and not correct:
            outcome.cost[outcome.changed > 0] = FAILED
            messages[:] = words.data[:, : messages.shape[1]]
        return outcome

    def _fourier_pays(self, rows: int) -> bool:
        return rows * self.r > _FOURIER_COST + _POINT_COST * self.r

    @functools.cached_property
    def generator(self) -> Bytes:
        """g(x) = Π (x - root), lowest power first."""
        return self.field.with_roots(self.root_logs)

    @functools.cached_property
    def _parity_checks(self) -> Bytes:
        """Row p is what the symbol at power p adds to each syndrome."""
        return self.field.logarithms(
            self.field.exp[np.arange(ORDER)[:, None] * self.root_logs % ORDER]
        )

    @functools.cached_property
    def _places(self) -> Bytes:
        """The logarithms of X^-j and of X^-(j + fcr), for the locator X of each power."""
        exponents = np.add.outer([0, self.fcr], np.arange(self.r + 1))[:, :, None]
        return np.asarray(-exponents * self.step * np.arange(ORDER) % ORDER, np.uint8)

    @functools.cached_property
    def _remainders(self) -> Bytes:
        """Row p is x^(r + p) mod g(x)."""
        multiples = self.field.scale(np.arange(256, dtype=np.uint8)[:, None], np.arange(ORDER))
        tail = self.generator[:-1]
        times_tail = np.where(tail == 0, 0, multiples[:, self.field.log[tail] % ORDER])
        rows = np.zeros((ORDER - self.r, self.r), np.uint8)
        rows[0] = tail
        for p in range(1, len(rows)):
            rows[p] = times_tail[rows[p - 1, -1]]
            rows[p, 1:] ^= rows[p - 1, :-1]
        return self.field.logarithms(rows)

    @functools.cached_property
    def _interpolation(self) -> Bytes:
        """Row i is Lagrange's polynomial for root i: g(x) / (x - root), scaled to be 1 there."""
        quotients = np.zeros((self.r, self.r), np.uint8)
        carry, at_root = np.zeros((2, self.r), np.uint16)
        for power in range(self.r - 1, -1, -1):
            carry = self.field.scale(carry, self.root_logs) ^ self.generator[power + 1]
            quotients[:, power] = carry
            at_root = self.field.scale(at_root, self.root_logs) ^ carry
        return self.field.logarithms(self.field.scale(quotients, -self.field.log[at_root][:, None]))


@functools.lru_cache(maxsize=64)
def rs256(
    r: int, polynomial: int = 0x11D, fcr: int = 0, step: int = 1, dual: bool = False
) -> Rs256:
    return Rs256(r, polynomial, fcr, step, dual)
