"""CRC algorithms in the catalogue's parameters, by name or custom."""

import functools
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs import tables
from fecstream_codecs.base.buffers import Bytes, aligned, ceil_div
from fecstream_codecs.base.quantities import integer
from fecstream_codecs.base.syntax import (
    Parameter,
    ParameterError,
    boolean,
    integer_in,
    parse,
    unknown,
)
from fecstream_codecs.kernels import crc as kernels
from fecstream_codecs.kernels.vector import LANES

MAX_WIDTH = 128
_WORD = 2**64 - 1


def _reflect(value: int, bits: int) -> int:
    return int(f"{value:0{bits}b}"[::-1], 2)


@dataclass(frozen=True)
class CrcModel:
    width: int
    poly: int
    init: int = 0
    refin: bool = False
    refout: bool = False
    xorout: int = 0
    name: str = field(default="custom", compare=False)

    @property
    def size(self) -> int:
        """The bytes that a CRC takes in a stream."""
        return ceil_div(self.width, 8)

    def compute(self, data: Bytes) -> int:
        stored = self.checksums(data, np.zeros(1, np.int64), len(data)).tobytes()
        return int.from_bytes(stored, "little" if self.refout else "big")

    def checksums(self, data: Bytes, starts: NDArray[np.int64], size: int) -> Bytes:
        """A row for each data[start:start + size]: its CRC, low byte first if `refout`."""
        out = np.empty((len(starts), self.size), np.uint8)
        if self.width <= 64:
            scratch = np.empty((1, 1, LANES), np.uint8)
            kernels.checksums(data, starts, size, self._tables, self._folding, scratch, out)
        else:
            kernels.wide_checksums(data, starts, size, self._tables, self._folding, out)
        if self._is_stored_as_kept:
            return out
        order: Any = "little" if self.refin else "big"
        bits = np.unpackbits(out, axis=1, count=self.width, bitorder=order)
        if self.refout:
            return np.packbits(bits, axis=1, bitorder="little") ^ self._xorout
        return np.packbits(np.pad(bits, ((0, 0), (-self.width % 8, 0))), axis=1) ^ self._xorout

    @property
    def kernel_tables(self) -> tuple[NDArray[np.uint64], Bytes]:
        """What the CRC kernels take as `tables` and `folding`."""
        return self._tables, self._folding

    @property
    def is_plain(self) -> bool:
        """Whether the kernels' one-word register gives the stored bytes as they are."""
        return self.width <= 64 and self._is_stored_as_kept

    def start_at(self, offset: int) -> Bytes:
        """A vector that starts the register, for data that follows so many zeros."""
        return np.asarray(np.roll(self._folding[kernels.START], offset))

    @property
    def _is_stored_as_kept(self) -> bool:
        """The kernels' register holds the first bit to leave first."""
        return self.refin == self.refout and (self.refin or self.width % 8 == 0)

    def arguments(self) -> str:
        """The canonical parameters that follow the model's name and the size."""
        if self.name != "custom":
            return ""
        return (
            f",width={self.width},poly={self.poly:#x},init={self.init:#x}"
            f",refin={self.refin:d},refout={self.refout:d},xorout={self.xorout:#x}"
        )

    @functools.cached_property
    def _xorout(self) -> Bytes:
        stored = self.xorout.to_bytes(self.size, "little" if self.refout else "big")
        return np.frombuffer(stored, np.uint8)

    def _register(self, polynomial: int) -> int:
        """A remainder as the kernels keep it: the byte that leaves first is the lowest."""
        if self.refin:
            return _reflect(polynomial, self.width)
        return int.from_bytes((polynomial << MAX_WIDTH - self.width).to_bytes(16, "big"), "little")

    def _remainders(self, count: int) -> list[int]:
        """x^i mod g(x), for i below `count`."""
        remainders, generator = [1], 1 << self.width | self.poly
        while len(remainders) < count:
            shifted = remainders[-1] << 1
            remainders.append(shifted ^ generator if shifted >> self.width else shifted)
        return remainders

    @functools.cached_property
    def _tables(self) -> NDArray[np.uint64]:
        registers = [self._register(r) for r in self._remainders(self.width + 64)[self.width :]]
        if self.width > 64:
            registers = [r & _WORD for r in registers[:8]] + [r >> 64 for r in registers[:8]]
        by_bit = np.array(registers, np.uint64).reshape(-1, 8, 1)
        bits = np.unpackbits(
            np.arange(256, dtype=np.uint8)[None], axis=0, bitorder="big" if self.refin else "little"
        )
        table: NDArray[np.uint64] = np.bitwise_xor.reduce(by_bit * bits, axis=1)
        return table

    @functools.cached_property
    def _folding(self) -> Bytes:
        rows = aligned(5, LANES)
        rows[kernels.FINISH, : self.size] = self._xorout if self._is_stored_as_kept else 0
        start = self._register(self.init).to_bytes(LANES, "little")
        rows[kernels.START] = np.frombuffer(start, np.uint8)
        if self.width <= 64:
            rows[kernels.BYTE_ORDER] = np.tile(np.arange(16)[:: 1 if self.refin else -1], 4)
            x = self._remainders(16 * LANES + 65)
            for row, bits in (
                (kernels.BY_ONE_VECTOR, 8 * LANES),
                (kernels.BY_TWO_VECTORS, 16 * LANES),
            ):
                # A product of reflected polynomials comes out one place short.
                reflected = _reflect(x[bits + 63], 64), _reflect(x[bits - 1], 64)
                factors = reflected if self.refin else (x[bits], x[bits + 64])
                rows[row] = np.array(factors * 4, "<u8").view(np.uint8)
        return rows


def _key(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


@functools.cache
def catalogue() -> dict[str, CrcModel]:
    """Every model, under its name and under each alias."""
    models: dict[str, CrcModel] = {}
    for width, poly, init, refin, refout, xorout, _check, *names in tables.rows("crc.txt"):
        name = "crc32c" if "crc-32c" in names else names[0]  # As everyone knows it.
        flags = refin == "1", refout == "1"
        model = CrcModel(int(width), int(poly, 16), int(init, 16), *flags, int(xorout, 16), name)
        models |= dict.fromkeys(names, model)
    return models


@functools.cache
def _by_key() -> dict[str, CrcModel]:
    return {_key(name): model for name, model in catalogue().items()}


CUSTOM_PARAMETERS = (
    Parameter("width", integer_in(1, MAX_WIDTH), None),
    Parameter("poly", integer, None),
    Parameter("init", integer, None),
    Parameter("refin", boolean, None),
    Parameter("refout", boolean, None),
    Parameter("xorout", integer, None),
)


def choose_model(model: str | None, **custom: Any) -> CrcModel:
    """The model of this name, in any spelling, or else the one that CUSTOM_PARAMETERS describe."""
    given = {name: value for name, value in custom.items() if value is not None}
    if model not in (None, "custom"):
        if given:
            raise ParameterError(next(iter(given)), "give a model's name or parameters, not both")
        if _key(model) not in _by_key():
            raise ParameterError("model", unknown("CRC model", model, catalogue()))
        return _by_key()[_key(model)]
    if not {"width", "poly"} <= given.keys():
        raise ParameterError("model", "name a model, such as crc32c, or give width= and poly=")
    if given["poly"] >> given["width"] == 1:  # Written with its top term.
        given["poly"] ^= 1 << given["width"]
    for name in ("poly", "init", "xorout"):
        if given.get(name, 0) >> given["width"]:
            raise ParameterError(name, f"{name} does not fit in {given['width']} bits")
    if not given["poly"] & 1:
        raise ParameterError("poly", "poly must be odd; write it unreflected, as in 0x1021")
    given.setdefault("refout", given.get("refin", False))
    return CrcModel(**given)


@functools.lru_cache(maxsize=256)
def parse_model(text: str) -> CrcModel:
    call, *others = parse(f"crc({text})")
    if others:
        others[0].name.fail("expected one CRC model")
    model: CrcModel = call.apply((Parameter("model", str, None), *CUSTOM_PARAMETERS), choose_model)
    return model
