"""A demodulator's output, in any of the formats that we take."""

import logging

import numpy as np

from fecstream_codecs.base.buffers import EMPTY, SOFT_FORMATS, Bytes
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.stages.received import CERTAIN

_HARD_RATIO = 8
# The range of int16 becomes that of int8, past which decoders take every ratio for certain.
_INT16_SCALE = np.float32(1 / 256)
# So many bytes of nothing but 0 and 1 are no accident: in a whole input, and in one that goes on.
_FEWEST_TELLING, _ENOUGH_TELLING = 64, 2 * 1024 * 1024
_log = logging.getLogger("fecstream")


class BadSymbolError(FormatError):
    def __init__(self, problem: str, before: Bytes = EMPTY) -> None:
        super().__init__(problem)
        self.before = before
        """The ratios in the same chunk that came before it."""


class SymbolReader:
    """Turns chunks, cut anywhere, into a ratio for each symbol. No format means packed bits."""

    def __init__(self, soft: str | None) -> None:
        self._soft, self._format = soft, np.dtype(SOFT_FORMATS[soft or "uint8"])
        self._rest, self._count = EMPTY, 0
        self.bytes_per_symbol = self._format.itemsize if soft else 1 / 8

    def ratios(self, data: Bytes) -> Bytes:
        """As int8 or float32. They may be a view of `data`."""
        if len(self._rest):
            data = np.concatenate((self._rest, data))
        whole = len(data) - len(data) % self._format.itemsize
        values, self._rest = data[:whole].view(self._format), data[whole:].copy()
        first, self._count = self._count, self._count + len(values)
        if self._soft == "float32" and np.isnan(values.min(initial=0)):
            place = int(np.isnan(values).argmax())
            advice = "use 0 for a bit that is unknown, or int8 if the values are not floats"
            raise BadSymbolError(f"soft value {first + place} is NaN; {advice}", values[:place])
        if self._soft == "bits" and values.max(initial=0) > 1:
            place = int((values > 1).argmax())
            problem = f"byte {first + place} is {values[place]}, but bits are 0 and 1"
            raise BadSymbolError(problem, self._converted(values[:place]))
        return self._converted(values)

    def _converted(self, values: Bytes) -> Bytes:
        if self._soft == "int16":
            return values * _INT16_SCALE
        if self._soft == "uint8":
            return np.asarray(np.uint8(CERTAIN + 1) - np.maximum(values, 1)).view(np.int8)
        if self._soft in ("bits", None):
            bits = (values if self._soft else np.unpackbits(values)).view(np.int8)
            return np.int8(_HARD_RATIO) - bits * np.int8(2 * _HARD_RATIO)
        return values

    def finish(self) -> None:
        if len(self._rest):
            raise FormatError(f"the input ends in the middle of a {self._format.name} value")


class UnpackedBitsWatch:
    """Warns of one bit in each byte, which otherwise decodes very well, to nothing but zeros."""

    def __init__(self, soft: str | None) -> None:
        self._watching, self._size, self._highest = soft != "bits", 0, 0

    def see(self, data: Bytes) -> None:
        if self._watching:
            # A glance at the start clears nearly all input.
            self._highest = max(self._highest, int(data[:_FEWEST_TELLING].max(initial=0)))
            if self._highest <= 1:
                self._highest = max(self._highest, int(data.max(initial=0)))
            self._size, self._watching = self._size + len(data), self._highest <= 1
            if self._size >= _ENOUGH_TELLING:
                self.finish()

    def finish(self) -> None:
        if self._watching and self._highest and self._size >= _FEWEST_TELLING:
            _log.warning(
                "every byte of the input is 0 or 1; if each holds one bit, "
                "decode it with --soft bits (soft='bits')"
            )
            self._watching = False
