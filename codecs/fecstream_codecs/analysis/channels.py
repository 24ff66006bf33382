"""Channels: seeded models of how media and links damage bytes. They are written like pipelines."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.analysis.probability import hard_error_rate
from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in, number_in, one_of
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.streams import Backlog

# Input is damaged in steps of this size, so that the damage does not depend on how it arrives.
_STEP = 1024 * 1024
_PROBABILITY = number_in(0, 1)
_SIZE = integer_in(1, 2**62)


class Effect(ABC):
    """One kind of damage to one stream."""

    parameters: ClassVar[tuple[Parameter, ...]]

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random

    @abstractmethod
    def apply(self, data: Bytes) -> Bytes:
        """Damage the next part of the stream; `data` may be changed in place."""

    def _hits(self, count: int, probability: float) -> NDArray[np.int64]:
        """Each of `count` places, independently, with this probability."""
        return self._random.choice(
            count, self._random.binomial(count, probability), replace=False, shuffle=False
        )


class BinarySymmetric(Effect):
    """Flips each bit with probability p."""

    parameters = (Parameter("p", _PROBABILITY),)

    def __init__(self, random: np.random.Generator, p: float) -> None:
        super().__init__(random)
        self.p = p

    def apply(self, data: Bytes) -> Bytes:
        _flip(data, self._hits(8 * len(data), self.p))
        return data


class Gaussian(BinarySymmetric):
    """BPSK in white noise at Eb/N0 decibels for each bit of the input, and then hard decisions."""

    parameters = (Parameter("db", number_in(-100, 100)),)

    def __init__(self, random: np.random.Generator, db: float) -> None:
        super().__init__(random, hard_error_rate(10 ** (db / 10)))
        self.db = db


class Erasure(BinarySymmetric):
    """Zeroes each byte with probability p."""

    def apply(self, data: Bytes) -> Bytes:
        data[self._hits(len(data), self.p)] = 0
        return data


class Burst(Effect):
    """Overwrites `size` bytes, from `at` or from a random place, once or in every `every` bytes."""

    parameters = (
        Parameter("size", _SIZE),
        Parameter("every", _SIZE, None),
        Parameter("at", integer_in(0, 2**62), None),
        Parameter("fill", one_of("noise", "zeros", "ones"), "noise"),
    )

    def __init__(
        self, random: np.random.Generator, size: int, every: int | None, at: int | None, fill: str
    ) -> None:
        super().__init__(random)
        if every is not None and every < size:
            raise ParameterError("every", "every must be at least the burst's size")
        self.size, self.every, self.fill, self._next = size, every, fill, at

    def apply(self, data: Bytes) -> Bytes:
        if self._next is None:
            room = min(len(data), self.every or len(data)) - self.size
            self._next = int(self._random.integers(max(0, room) + 1))
        offsets = np.arange(len(data)) - self._next
        hit = (offsets >= 0) & ((offsets % self.every if self.every else offsets) < self.size)
        low, high = {"noise": (0, 255), "zeros": (0, 0), "ones": (255, 255)}[self.fill]
        data[hit] = self._random.integers(low, high + 1, np.count_nonzero(hit), np.uint8)
        self._next -= len(data)
        return data


class GilbertElliott(Effect):
    """Turns bad with probability `enter` at each bit and good again with `leave`.

    Bits flip at the rate `bad` or `good`, as the state is.
    """

    parameters = (
        Parameter("enter", number_in(1e-18, 1)),
        Parameter("leave", number_in(1e-18, 1)),
        Parameter("bad", _PROBABILITY, 0.5),
        Parameter("good", _PROBABILITY, 0.0),
    )

    def __init__(
        self, random: np.random.Generator, enter: float, leave: float, bad: float, good: float
    ) -> None:
        super().__init__(random)
        self.enter, self.leave, self.bad, self.good = enter, leave, bad, good
        self._is_bad = int(random.random() < enter / (enter + leave))

    def apply(self, data: Bytes) -> Bytes:
        for rate, starts, stops in self.stays(8 * len(data)):
            before = np.append(0, (stops - starts).cumsum())
            hits = self._hits(int(before[-1]), rate)
            stay = np.searchsorted(before, hits, "right") - 1
            _flip(data, starts[stay] + hits - before[stay])
        return data

    def stays(self, bits: int) -> list[tuple[float, NDArray[np.int64], NDArray[np.int64]]]:
        """For each state: its error rate, and where in the next `bits` it starts and stops."""
        # Stays are geometric, which has no memory, so each part may draw them afresh.
        pairs = 8 + int(1.2 * bits / (1 / self.enter + 1 / self.leave))
        change = np.roll([self.enter, self.leave], self._is_bad)
        ends = np.zeros(1, np.int64)
        while ends[-1] <= bits:
            lengths = np.minimum(self._random.geometric(change, (pairs, 2)), bits + 1)
            ends = np.append(ends, ends[-1] + lengths.cumsum())
        stays = []
        for state, rate in enumerate((self.good, self.bad)):
            first = state ^ self._is_bad
            starts, stops = (np.minimum(ends[at::2], bits) for at in (first, first + 1))
            stays.append((rate, starts[: len(stops)], stops))
        self._is_bad ^= (int(np.searchsorted(ends, bits, "right")) - 1) & 1
        return stays


class Slip(Effect):
    """At each byte, with probability p, deletes or inserts from 1 to `size` bytes."""

    parameters = (Parameter("p", _PROBABILITY), Parameter("size", integer_in(1, _STEP), 1))

    def __init__(self, random: np.random.Generator, p: float, size: int) -> None:
        super().__init__(random)
        if p * size > 1:
            raise ParameterError("size", "p times size must not pass 1")
        self.p, self.size = p, size

    def apply(self, data: Bytes) -> Bytes:
        parts, kept = [], 0
        for at in np.sort(self._hits(len(data), self.p)).tolist():
            parts.append(data[kept:at])
            size, kept = int(self._random.integers(self.size)) + 1, max(kept, at)
            if self._random.random() < 0.5:
                kept += size
            else:
                parts.append(self._random.integers(0, 256, size, np.uint8))
        return np.concatenate([*parts, data[kept:]])


def _flip(data: Bytes, bits: NDArray[np.int64]) -> None:
    np.bitwise_xor.at(data, bits >> 3, (0x80 >> (bits & 7)).astype(np.uint8))


EFFECTS: dict[str, type[Effect]] = {
    "bsc": BinarySymmetric,
    "awgn": Gaussian,
    "erasure": Erasure,
    "burst": Burst,
    "gilbert": GilbertElliott,
    "slip": Slip,
}


class Channel:
    """Effects in order, such as `bsc(1e-4) | burst(64KiB,every=1MiB)`."""

    def __init__(self, text: str, seed: int | Sequence[int]) -> None:
        calls = syntax.parse(text)
        self.effects: list[Effect] = []
        for call, random in zip(calls, np.random.default_rng(seed).spawn(len(calls)), strict=True):
            if (kind := EFFECTS.get(call.name.text)) is None:
                call.name.fail(syntax.unknown("channel", call.name.text, EFFECTS))
            self.effects.append(call.apply(kind.parameters, functools.partial(kind, random)))

    def transmit(self, chunks: Iterable[Buffer]) -> Iterator[Bytes]:
        backlog = Backlog(_STEP)
        for chunk in chunks:
            steps = backlog.whole_blocks(Received(as_bytes(chunk))).data
            yield from map(self._damage, steps.reshape(-1, _STEP))
        yield self._damage(backlog.everything(Received.nothing()).data)

    def _damage(self, data: Bytes) -> Bytes:
        data = data.copy()
        for effect in self.effects:
            data = effect.apply(data)
        return data
