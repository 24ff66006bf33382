"""CD-ROM Mode 1 sectors, as ECMA-130 section 14 and annex A have them, unscrambled."""

import itertools
from collections.abc import Callable

import numpy as np

from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import Parameter, integer_in
from fecstream_codecs.codes.algebraic.rs256 import FAILED, rs256
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.framing.crc_model import parse_model
from fecstream_codecs.stages.memory import MemoryStage
from fecstream_codecs.stages.received import Received, flags_by_row

_SECTOR = 2352
_HEADER, _DATA, _EDC = slice(12, 16), slice(16, 2064), slice(2064, 2068)
_FIXED_PLACES = np.r_[0:12, 15, 2068:2076]
_FIXED = np.array([0, *[0xFF] * 10, 0, 1, *[0] * 8], np.uint8)  # Sync, mode 1, and zeros.
_ADDRESSES = 100 * 60 * 75
_ROUNDS = 8
_CODE = rs256(2)


def _places(pairs: Bytes) -> Bytes:
    """From numbers of byte pairs to offsets. A pair's bytes belong to separate words."""
    return np.asarray(12 + 2 * pairs[:, :, None] + np.arange(2)).reshape(len(pairs), -1)


# P words are the columns of a 26 by 43 array of pairs, and Q words its diagonals.
_P = _places(np.arange(26 * 43).reshape(26, 43))
_Q = _places(
    np.vstack(
        (
            (44 * np.arange(43)[:, None] + 43 * np.arange(26)) % 1118,
            1118 + np.arange(52).reshape(2, 26),
        )
    )
)


class CdRom(MemoryStage):
    """A product code: decoding P and Q in turn lets each use what the other has mended."""

    name = "cdrom"
    summary = "CD-ROM Mode 1 sectors: 2,048 bytes to 2,352, with an EDC and P and Q parity"
    example = "cdrom"
    parameters = (Parameter("lba", integer_in(0, _ADDRESSES - 151), 0), decoders("iterative"))
    block, frame_size, word_bits = 2048, _SECTOR, 8 * _SECTOR
    pads, work = True, 150.0

    def __init__(self, lba: int, decoder: str) -> None:
        self._lba, self._decoder, self.corrects = lba, decoder, decoder != DETECT

    @property
    def check_bits(self) -> float:
        return 32  # Its EDC has the last word.

    def __str__(self) -> str:
        return syntax.spell(
            self.name, self.parameters, {"lba": self._lba, "decoder": self._decoder}
        )

    def words(self, size: int) -> int:
        return ceil_div(size, self.block)

    def frame_encoder(self) -> Callable[[Bytes], Bytes]:
        addresses = itertools.count(self._lba + 150)

        def encode(data: Bytes) -> Bytes:
            sectors = np.empty((len(data), _SECTOR), np.uint8)
            address = np.fromiter(addresses, np.int64, len(data)) % _ADDRESSES
            time = np.stack((address // (60 * 75), address // 75 % 60, address % 75), axis=1)
            sectors[:, 12:15] = time // 10 << 4 | time % 10
            sectors[:, _FIXED_PLACES], sectors[:, _DATA] = _FIXED, data
            sectors[:, _EDC] = _edc(sectors)
            return _with_parity(sectors)

        return encode

    def frame_decoder(self) -> Callable[[Received], tuple[Received, Tally]]:
        return self._decode

    def _decode(self, received: Received) -> tuple[Received, Tally]:
        sectors = received.data.copy()
        failed, rounds = ~_passes_edc(sectors), 0
        if self.corrects:
            # A wrong "correction" can lead into a dead end that the other order avoids.
            guesses = [None] if received.erasures is None else [received.erasures, None]
            for erasures, order in itertools.product(guesses, ((_P, _Q), (_Q, _P))):
                trial = received.data[failed]
                used = _iterate(trial, None if erasures is None else erasures[failed], order)
                sectors[failed], rounds = trial, max(rounds, used)
                failed = ~_passes_edc(sectors)
            sectors[failed] = received.data[failed]
        # What the parity should have been shows the errors that lay in it.
        changed = np.count_nonzero(_with_parity(sectors) != received.data, axis=1)
        failed |= (changed > 0) & (not self.corrects)
        changed[failed], failures = 0, int(np.count_nonzero(failed))
        load = 1.0 if failures else max(rounds, int(changed.any())) / _ROUNDS
        tally = Tally(
            len(sectors), int(np.count_nonzero(changed)), failures, int(changed.sum()), load
        )
        data = np.ascontiguousarray(sectors[:, _DATA])
        if not failures:
            return Received(data), tally
        # A failed sector with long runs of one byte may have been wiped, in part or whole.
        wiped = (received.data[:, 1:] == received.data[:, :-1]).sum(axis=1) > _SECTOR // 8
        blank = received.has_firm(axis=1) | wiped
        return Received.with_failures(
            data, failed, blank, lambda rows: flags_by_row(rows, self.block)
        ), tally


def _edc(sectors: Bytes) -> Bytes:
    starts = _SECTOR * np.arange(len(sectors))
    return parse_model("crc-32/cd-rom-edc").checksums(sectors.reshape(-1), starts, _EDC.start)


def _passes_edc(sectors: Bytes) -> Bytes:
    """A sector of zeros passes its EDC, so the fixed bytes must be right too."""
    fixed = (sectors[:, _FIXED_PLACES] == _FIXED).all(axis=1)
    return np.asarray(fixed & (_edc(sectors) == sectors[:, _EDC]).all(axis=1))


def _with_parity(sectors: Bytes) -> Bytes:
    for places in _P, _Q:
        words = np.empty((len(sectors), *places.shape), np.uint8)
        _CODE.encode(sectors.take(places[:-2], axis=1), words)
        sectors[:, places[-2:]] = words[:, -2:]
    return sectors


def _iterate(sectors: Bytes, erasures: Bytes | None, order: tuple[Bytes, Bytes]) -> int:
    """Correct in place until each sector's EDC holds. Returns the rounds that this took."""
    pending = np.arange(len(sectors))
    for rounds in range(_ROUNDS):
        if not len(pending):
            return rounds
        sectors[:, _FIXED_PLACES] = _FIXED
        for places in order:
            at = pending[:, None, None], places
            words, flags = np.ascontiguousarray(sectors[at]), None
            if erasures is not None:
                erasures[:, _FIXED_PLACES] = 0
                flags = np.ascontiguousarray(erasures[at])
            if outcome := _CODE.decode(words, flags, corrected := np.empty_like(words)):
                sectors[at] = corrected
                if erasures is not None:
                    erasures[at] *= (outcome.cost == FAILED)[:, None]
            pending = pending[~_passes_edc(sectors[pending])]
    return _ROUNDS
