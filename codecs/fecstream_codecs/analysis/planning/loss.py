"""Upper bounds on the chance that a container loses any data on a medium.

A group is lost only if every one of the reader's guesses at its erasures fails, so the guess with
the least bound is a bound on all. A word's *cost* is its erasures plus twice its errors.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.analysis.medium import Medium, Slips, hits
from fecstream_codecs.analysis.probability import (
    Floats,
    any_of,
    binomial,
    cascade,
    either,
    exceeding,
    log_binomials,
    more_than,
    scaled,
    tails,
)
from fecstream_codecs.analysis.theory.container import Container
from fecstream_codecs.base.buffers import ceil_div
from fecstream_codecs.formats.container.format.descriptor import MARKER
from fecstream_codecs.formats.container.format.labels import LABEL_SIZE
from fecstream_codecs.formats.container.reading.search.finder import LOOKBACK
from fecstream_codecs.formats.container.reading.search.scanner import tolerance
from fecstream_codecs.pipeline.parser import ParsedPipeline

ROWS = 255
"""The symbols in a word of the outer code."""
_FALSE_CRC = 2.0**-32
_SLIP_SIZES = 8
# What the reader corrects in a label, in a record's marker, and in each part of a record.
_LABEL_ERRORS, _RECORD_MARKER_ERRORS, _HEAD_WORD, _BODY_WORD = 3, 14, (30, 8), (96, 16)


@dataclass(frozen=True)
class LongCode:
    """BCH if `bits` is 1, and else Reed-Solomon: for scattered errors, long words waste least."""

    n: int
    k: int
    t: int
    bits: int = 1
    repeats: int = 1
    """How often each bit is then sent."""

    def __str__(self) -> str:
        text = f"bch({self.n},{self.k})" if self.bits == 1 else f"rs({self.n},{self.k},m=16)"
        return text if self.repeats == 1 else f"{text} | repeat({self.repeats})"

    @property
    def word_bits(self) -> int:
        return self.n * self.bits * self.repeats

    def failure(self, bit_errors: float, erasures: float = 0.0) -> float:
        outvoted = more_than(self.repeats // 2, self.repeats, bit_errors)
        wrong = either(any_of(self.bits, outvoted), any_of(self.bits / 8, erasures))
        return more_than(self.t, self.n, wrong)


@dataclass(frozen=True)
class Design:
    """Reed-Solomon across a whole group if it has `parity`, then perhaps a long code."""

    parity: int = 0
    depth: int = 0
    """A multiple of `frame`, so that each frame holds at most one symbol of any word."""
    frame: int = 4096
    inner: LongCode | None = None

    def __str__(self) -> str:
        outer = self.parity and f"rs({ROWS},{ROWS - self.parity},depth={self.depth})"
        parts = outer, self.inner, f"frame({self.frame},crc32c)"
        return " | ".join(str(part) for part in parts if part)


class Prediction:
    def __init__(self, design: Design, medium: Medium) -> None:
        self._design, self._medium = design, medium
        self.container = Container(ParsedPipeline(str(design)))
        self._layout = self.container.layout

    def loss(self, size: int) -> float:
        """That any of `size` bytes is lost."""
        if not self._design.parity:
            group = self._long_words_fail()
        elif self._design.inner:
            group = self._concatenation_fails()
        else:
            group = min(self._erasing_damaged(), self._erasing_torn(), self._erasing_nothing())
        groups, (label, record) = self.container.groups(size), self._unreadable_metadata()
        frames = ceil_div(self.container.coded_size, self._design.frame)
        places = ceil_div(frames, self._layout.descriptor.interval)
        group = min(1.0, group + label**frames)
        # Without memory in the channel, groups fail independently.
        data = any_of(groups, group) if self._medium.memoryless else groups * group
        return min(1.0, data + record ** (places * min(groups, LOOKBACK / self._layout.span)))

    def _long_words_fail(self) -> float:
        code, medium = self._design.inner, self._medium
        assert code
        assert medium.memoryless
        words = ceil_div(8 * self.container.coded_size, code.word_bits)
        return any_of(words, code.failure(medium.bit_errors, medium.erasures))

    def _erasing_damaged(self) -> float:
        """Each frame whose CRC fails is erased. Words that share their frames fail together."""
        stride, sets = self._layout.stride, self._design.depth // self._design.frame
        noisy = hits(self._medium, ROWS, 8 * stride, 8 * stride * sets)
        erased = _sum(noisy, self._slipped(stride), self._holed(stride))
        # A damaged frame that passes its CRC costs one more.
        passing = _false_passes(self._design.parity)
        return sets * (
            float(erased[: len(passing)] @ passing) + exceeding(erased, len(passing) - 1)
        )

    def _erasing_torn(self) -> float:
        """Frames that lack a marker at either end are erased, and noise is corrected as errors."""
        layout, medium = self._layout, self._medium
        reach = layout.stride + layout.records_size + len(layout.marker)
        if medium.fades:
            return 1.0
        marker, label = self._unreadable_frame(self._bit_noise)
        # A frame with no label is misplaced only between two slips.
        near_slip = sum(slips.p for slips in medium.slips) * reach / max(1e-9, 1 - label)
        by_noise = binomial(ROWS, min(1.0, marker + label * near_slip**2))
        # A short hole may miss the markers and go unerased, as may damage to a group's last frame.
        short = replace(medium, holes=tuple(hole for hole in medium.holes if hole.size < reach))
        unerased = _sum(self._holed(reach, short), _certainly(1))
        erased = _sum(scaled(by_noise, 2), self._slipped(reach), self._holed(reach), unerased)
        errors, parity = tails(hits(medium, ROWS, 8, 8)), self._design.parity
        spare = (parity - np.arange(len(erased)))[: parity + 1] // 2
        some_word_fails = np.minimum(1, self._design.frame * errors[spare])
        one_set = float(erased[: parity + 1] @ some_word_fails) + exceeding(erased, parity)
        return self._design.depth // self._design.frame * one_set

    def _erasing_nothing(self) -> float:
        """All damage is corrected as errors."""
        design, stride = self._design, self._layout.stride
        slipped = self._slipped(stride + self._layout.records_size)
        noisy = hits(self._medium, ROWS, 8, 8 * stride * (design.depth // design.frame))
        return design.depth * exceeding(_sum(noisy, slipped, self._holed(1)), design.parity // 2)

    def _concatenation_fails(self) -> float:
        """An inner word that is overwhelmed, or touched by anything worse, becomes erasures."""
        design, medium, layout, code = self._design, self._medium, self._layout, self._design.inner
        assert code
        assert code.k <= 8 * design.depth
        quiet = medium.bit_errors
        for fade in medium.fades:
            quiet = cascade(quiet, fade.good)
        fading = Medium(fades=tuple(fade._replace(bad=1.0, good=0.0) for fade in medium.fades))
        frames = ceil_div(code.word_bits, 8 * design.frame)
        word = code.word_bits // 8 + 1 + frames * (layout.stride - design.frame)
        word += ceil_div(frames, layout.descriptor.interval) * layout.records_size
        period = max(word, self._spacing)
        erased = _sum(
            hits(fading, ROWS, 8 * word, 8 * period, code.failure(quiet)),
            self._slipped(word + layout.stride + layout.records_size),
            self._holed(2 * word),
        )
        # Words change their inner words at so many places along a row.
        kinds = min(design.depth, ROWS * ceil_div(8 * design.depth, code.k) + 1)
        spheres = np.logaddexp.reduce(log_binomials(code.n)[: code.t + 1])
        miscorrection = math.exp(spheres - (code.n - code.k) * math.log(2))
        words = ceil_div(8 * self.container.coded_size, code.word_bits)
        return kinds * exceeding(erased, design.parity) + words * miscorrection

    @property
    def _spacing(self) -> int:
        """The fewest bytes from one symbol of a word to the next."""
        return self._layout.stride * (self.container.coded_size // ROWS) // self._design.frame

    def _holed(self, reach: int, medium: Medium | None = None) -> Floats:
        """The most symbols of a word that holes take, if each is lost within `reach` bytes."""
        design, layout = self._design, self._layout
        places = self.container.places(np.arange(ROWS) * self.container.coded_size // ROWS)
        if design.inner:  # Other words meet the labels and records at other points.
            reach += 2 * (layout.records_size + layout.stride - design.frame)
        elif design.depth > design.frame:
            reach += layout.records_size
        holes = (medium or self._medium).holes
        return _certainly(sum(_most_within(places, size + reach - 1, gap) for size, gap in holes))

    def _slipped(self, reach: int) -> Floats:
        """The symbols of a word that slips take, as if each were a deletion."""
        span, spacing = self._layout.span, self._spacing
        return _sum(*(_taken_by(slips, span, reach, spacing) for slips in self._medium.slips))

    @property
    def _bit_noise(self) -> float:
        return cascade(self._medium.bit_errors, self._medium.erasures / 2)

    def _unreadable_frame(self, bit_errors: float) -> tuple[float, float]:
        """That noise hides a frame's marker, and that it hides the marker or the label."""
        marker = self._marker_missed(len(self._layout.marker), tolerance(self._layout), bit_errors)
        label = more_than(_LABEL_ERRORS, LABEL_SIZE, self._wrong_after_vote(bit_errors))
        return marker, either(marker, label)

    def _marker_missed(self, size: int, allowed: int, bit_errors: float) -> float:
        """An erased byte gets half of its bits wrong, which is likelier to overstep than noise."""
        erased, quiet = self._medium.erasures, max(0.0, bit_errors - self._medium.erasures / 2)
        one_byte = (1 - erased) * binomial(8, quiet) + erased * binomial(8, 0.5)
        return exceeding(functools.reduce(np.convolve, [one_byte] * size), allowed)

    def _wrong_after_vote(self, bit_errors: float) -> float:
        """A byte is wrong only if one of its bits is outvoted, and so most copies of it are hit."""
        copies, erased = self._layout.descriptor.copies, self._medium.erasures
        hit = either(erased, any_of(8, max(0.0, bit_errors - erased / 2)))
        outvoted = any_of(8, more_than(copies // 2, copies, bit_errors))
        return min(outvoted, more_than(copies // 2, copies, hit))

    def _unreadable_metadata(self) -> tuple[float, float]:
        """That a label cannot be read, and that the records in one place cannot.

        Damage that is longer than a record takes its share of them; the rest acts as noise.
        """
        layout, medium = self._layout, self._medium
        size = layout.records_size
        long_holes = [hole for hole in medium.holes if hole.size > LABEL_SIZE]
        long_fades = [fade for fade in medium.fades if fade.leave < 1 / (8 * LABEL_SIZE)]
        noise = replace(
            medium,
            holes=tuple(hole for hole in medium.holes if hole not in long_holes),
            fades=tuple(f._replace(bad=f.good) if f in long_fades else f for f in medium.fades),
        ).uncoded_error_rate

        def struck(length: int) -> float:
            return either(
                *(min(1.0, (hole + length) / gap) for hole, gap in long_holes if gap),
                *(either(f.bad_share, any_of(8 * length, f.enter)) for f in long_fades),
                *(any_of(length + largest, p) for p, largest in medium.slips),
            )

        wrong = self._wrong_after_vote(noise)
        record = either(
            self._marker_missed(len(MARKER), _RECORD_MARKER_ERRORS, noise),
            *(more_than(t, n, wrong) for n, t in (_HEAD_WORD, _BODY_WORD, _BODY_WORD)),
        )
        label = either(self._unreadable_frame(noise)[1], struck(layout.header_size))
        return label, either(record, struck(size))


@functools.cache
def _false_passes(parity: int) -> Floats:
    """For each count of damaged frames, that too many of them pass their CRCs."""
    return np.array([more_than(parity - count, count, _FALSE_CRC) for count in range(parity + 1)])


def _certainly(count: int) -> Floats:
    return np.append(np.zeros(min(count, ROWS + 1)), 1.0)


def _sum(*distributions: Floats) -> Floats:
    """Of independent counts. The last entry holds all that pass the length of a word."""
    total = _certainly(0)
    for distribution in distributions:
        total = np.asarray(np.convolve(total, distribution), np.float64)
        total = np.append(total[: ROWS + 1], total[ROWS + 1 :].sum())
    return total


@functools.lru_cache(maxsize=64)
def _taken_by(slips: Slips, span: int, reach: int, spacing: int) -> Floats:
    """A stretch that covers 2.3 spacings takes two symbols, or three in 30% of its places."""
    rates = np.zeros(ROWS + 2)
    sizes = np.ceil(slips.size * np.arange(1, _SLIP_SIZES + 1) / _SLIP_SIZES)
    for symbols in np.minimum((sizes + reach - 1) / spacing, ROWS):
        rates[int(symbols) : int(symbols) + 2] += 1 - symbols % 1, symbols % 1
    return _compound_poisson(rates * slips.p * (span + slips.size) / _SLIP_SIZES)


def _compound_poisson(rates: Floats) -> Floats:
    """The total, if events that add j come at rates[j]. Halve, expand, and square back."""
    rates = np.append(0.0, rates[1:])
    halvings = max(0, math.ceil(math.log2(max(rates.sum(), 1e-300))))
    rates, total, term = rates / 2**halvings, np.zeros(ROWS + 2), _sum()
    for count in range(1, 40):
        total[: len(term)] += term
        term = _sum(term, rates / count)
    total *= math.exp(-rates.sum())
    for _ in range(halvings):
        total = _sum(total, total)
    return total


def _most_within(places: NDArray[np.int64], window: int, period: int | None) -> int:
    """The most of these places that a window covers, if it recurs at this period in any phase."""
    if period and period < places[-1] - places[0] + window:
        if window >= period:
            return len(places)
        folded = np.sort(places % period)
        places = np.append(folded, folded + period)
    covered = np.searchsorted(places - min(window, 2**60), places) - np.arange(len(places))
    return int(covered.max())
