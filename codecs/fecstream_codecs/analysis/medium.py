"""A channel as statistics, for theory to work with: its rates, its memory and its capacity."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fecstream_codecs.analysis import channels
from fecstream_codecs.analysis.probability import (
    Floats,
    any_of,
    cascade,
    either,
    entropy,
    hard_error_rate,
)
from fecstream_codecs.base.errors import PipelineError

_MOST_FADES = 4


class Hole(NamedTuple):
    size: int
    every: int | None


class Fade(NamedTuple):
    """A Gilbert-Elliott channel."""

    enter: float
    leave: float
    bad: float
    good: float

    @property
    def bad_share(self) -> float:
        return self.enter / (self.enter + self.leave)


class Slips(NamedTuple):
    p: float
    size: int


@dataclass(frozen=True)
class Medium:
    flips: float = 0.0
    """The rate of independent bit errors, apart from Gaussian noise."""
    snrs: tuple[float, ...] = ()
    """Es/N0 of each Gaussian channel."""
    erasures: float = 0.0
    """The share of bytes erased."""
    holes: tuple[Hole, ...] = ()
    fades: tuple[Fade, ...] = ()
    slips: tuple[Slips, ...] = ()

    @staticmethod
    def parse(text: str, rate: float = 1.0) -> "Medium":
        """Decibels are Eb/N0, and each bit on the channel carries `rate` bits of data."""
        if not isinstance(text, str):
            raise TypeError(f"a channel is text, not {type(text).__name__}")
        medium = Medium()
        for effect in channels.Channel(text, 0).effects:
            medium = medium._followed_by(effect, rate)
        if len(medium.fades) > _MOST_FADES:
            raise PipelineError(f"the limit is {_MOST_FADES} gilbert channels in a row")
        return medium

    def _followed_by(self, effect: channels.Effect, rate: float) -> "Medium":
        match effect:
            case channels.Gaussian(db=db):
                return replace(self, snrs=(*self.snrs, rate * 10 ** (db / 10)))
            case channels.Erasure(p=p):
                return replace(self, erasures=either(self.erasures, p))
            case channels.BinarySymmetric(p=p):
                return replace(self, flips=cascade(self.flips, p))
            case channels.Burst(size=size, every=every):
                return replace(self, holes=(*self.holes, Hole(size, every)))
            case channels.GilbertElliott():
                fade = Fade(effect.enter, effect.leave, effect.bad, effect.good)
                return replace(self, fades=(*self.fades, fade))
        assert isinstance(effect, channels.Slip)
        return replace(self, slips=(*self.slips, Slips(effect.p, effect.size)))

    @property
    def bit_errors(self) -> float:
        """The rate of independent bit errors, after hard decisions."""
        return functools.reduce(cascade, map(hard_error_rate, self.snrs), self.flips)

    @property
    def memoryless(self) -> bool:
        return not (self.holes or self.fades or self.slips)

    @property
    def uncoded_error_rate(self) -> float:
        """The share of bits that come out wrong, if slips are found and lost bits guessed."""
        fading = (f.good + f.bad_share * (f.bad - f.good) for f in self.fades)
        holes = (hole.size / hole.every / 2 for hole in self.holes if hole.every)
        return functools.reduce(cascade, (*fading, *holes, self.erasures / 2), self.bit_errors)

    def capacity(self, soft: bool) -> float:
        """In data bits for each bit sent. Unless `has_exact_capacity`, this is an upper bound:
        that of a receiver who is told the state of each fade and where each hole and slip is.
        """
        _, shares, rates = self._states()
        capacity = sum(s * (1 - entropy(p)) for s, p in zip(shares, rates, strict=True))
        if soft and self.snrs:
            without = replace(self, snrs=(), erasures=0.0, holes=(), slips=())
            capacity = min(without.capacity(False), *map(gaussian_capacity, self.snrs))
        # Holes may overlap, so only the worst is sure to cost its share.
        holes = max((hole.size / hole.every for hole in self.holes if hole.every), default=0.0)
        deleted = (p * (size + 1) / 4 for p, size in self.slips)
        kept = (1 - self.erasures) * (1 - holes) * math.exp(-sum(deleted))
        return max(0.0, float(capacity * kept))

    def has_exact_capacity(self, soft: bool) -> bool:
        return self.memoryless and not (soft and self.snrs and (self.flips or self.snrs[1:]))

    def _states(self) -> tuple[Floats, Floats, Floats]:
        """The fades as one Markov chain: transitions, each state's share, and its error rate."""
        moves, shares, rates = np.ones((1, 1)), np.ones(1), [self.bit_errors]
        for fade in self.fades:
            own = np.array([[1 - fade.enter, fade.enter], [fade.leave, 1 - fade.leave]])
            moves = np.asarray(np.kron(moves, own), np.float64)
            shares = np.outer(shares, [1 - fade.bad_share, fade.bad_share]).reshape(-1)
            rates = [cascade(p, q) for p in rates for q in (fade.good, fade.bad)]
        return moves, shares, np.array(rates)


@functools.lru_cache(maxsize=256)
def hits(medium: Medium, count: int, bits: int, period: int, otherwise: float = 0.0) -> Floats:
    """The distribution of how many of `count` stretches suffer a bit error or an erasure.

    Each has `bits` bits, one starts every `period` bits, and each is also hit by chance
    `otherwise`. This is the forward algorithm, on the chain of the medium's fades.
    """
    moves, shares, rates = medium._states()
    clean, size = moves * (1 - rates), len(moves)
    # A second copy of the states remembers that an error has happened.
    step = np.block([[clean, moves * rates], [np.zeros_like(moves), moves]])
    whole = np.linalg.matrix_power(step, bits)[:size]
    gap = np.linalg.matrix_power(moves, period - bits)
    clean, hit = whole[:, :size] @ gap, whole[:, size:] @ gap
    otherwise = either(otherwise, any_of(bits / 8, medium.erasures))
    clean, hit = clean * (1 - otherwise), hit + clean * otherwise
    chances = np.zeros((count + 1, size))
    chances[0] = shares
    for _ in range(count):
        one_more = chances[:-1] @ hit
        chances = chances @ clean
        chances[1:] += one_more
    return np.asarray(chances.sum(axis=1))


def gaussian_capacity(snr: float) -> float:
    """Of BPSK at this Es/N0: 1 - E[log2(1 + e^-L)], where the ratio L is normal."""
    z = np.linspace(-12, 12, 2401)
    ratios = 4 * snr + math.sqrt(8 * snr) * z
    return 1 - float(np.average(np.logaddexp(0, -ratios), weights=np.exp(-z * z / 2))) / math.log(2)


def shannon_limit_db(rate: float, soft: bool = True) -> float:
    """The least Eb/N0 at which BPSK can carry this rate, which must be below 1."""
    low, high = -2.0, 30.0
    for _ in range(40):
        db = (low + high) / 2
        enough = Medium(snrs=(rate * 10 ** (db / 10),)).capacity(soft) > rate
        low, high = (low, db) if enough else (db, high)
    return high
