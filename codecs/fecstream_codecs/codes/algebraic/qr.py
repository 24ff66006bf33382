"""The error correction of a QR symbol, ISO/IEC 18004."""

import functools
from typing import NamedTuple

import numpy as np

from fecstream_codecs import tables
from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import Parameter, integer_in
from fecstream_codecs.codes.algebraic.reed_solomon import ReedSolomon
from fecstream_codecs.codes.packed import DETECT, decoders
from fecstream_codecs.stages.received import Received
from fecstream_codecs.stages.stage import FixedBlockStage

_LEVELS = ("L", "M", "Q", "H")


def _level(text: str) -> str:
    if text.upper() not in _LEVELS:
        raise ValueError("must be L, M, Q or H")
    return text.upper()


class _EqualWords(NamedTuple):
    """A symbol's Reed-Solomon words of one length."""

    code: ReedSolomon
    data: slice
    """Their share of the symbol's data."""
    places: Bytes
    """A row for each word: where its bytes go in the final sequence."""


class Qr(FixedBlockStage):
    """The data fills Reed-Solomon words one after another, the shorter ones first.

    The final sequence takes a byte from each message in turn, and then from each word's parity. So
    the messages ab, cde and fgh, with the parity x, y and z, are sent as acf bdg eh xyz.
    """

    name = "qr"
    summary = "A QR symbol's data codewords to its final sequence: versions 1 to 40, levels L M Q H"
    example = "qr(5,Q)"
    parameters = (
        Parameter("version", integer_in(1, 40)),
        Parameter("level", _level),
        decoders("bounded"),
    )

    def __init__(self, version: int, level: str, decoder: str) -> None:
        self._values = {"version": version, "level": level, "decoder": decoder}
        _, total, *levels = map(int, tables.rows("qr.txt")[version - 1])
        words, parity = levels[2 * _LEVELS.index(level) :][:2]
        self.block, self.word_bits = total - words * parity, 8 * total
        self.block_words, self.distance, self.corrects = words, parity + 1, decoder != DETECT
        k, longer = divmod(self.block, words)
        # A word's bytes are `words` apart, but for one step where only the longer words take part.
        self.burst_bytes = ((parity // 2 - 1) * words + (longer or words)) * self.corrects

        # A column for each word, in which the shorter ones skip the last row of the messages.
        sent = np.ones((k + 1 + parity, words), np.bool_)
        sent[k, : words - longer] = False
        places = np.cumsum(sent).reshape(sent.shape).T - 1
        shorter, defaults = words - longer, {p.name: p.default for p in ReedSolomon.parameters}

        def code(size: int) -> ReedSolomon:
            return ReedSolomon(defaults | {"n": size + parity, "k": size, "decoder": decoder})

        self._sets = [_EqualWords(code(k), slice(k * shorter), np.delete(places[:shorter], k, 1))]
        if longer:
            self._sets.append(_EqualWords(code(k + 1), slice(k * shorter, None), places[shorter:]))
        self.table_bytes, self.work = self._sets[0].code.table_bytes, self._sets[0].code.work + 5

    def __str__(self) -> str:
        return syntax.spell(self.name, self.parameters, self._values)

    @property
    def check_bits(self) -> float:
        return self._sets[-1].code.check_bits

    @functools.cached_property
    def _order(self) -> Bytes:
        """Where each byte of the final sequence is, when the words lie end to end."""
        return np.argsort(np.concatenate([words.places for words in self._sets], axis=None))

    def encode_blocks(self, data: Bytes, out: Bytes) -> None:
        coded = [code.encode(data[:, part].reshape(-1)) for code, part, _ in self._sets]
        out[:] = np.hstack([words.reshape(len(data), -1) for words in coded]).take(self._order, 1)

    def decode_blocks(self, received: Received, out: Bytes) -> tuple[Received, Tally]:
        parts, total = [], Tally()
        for code, _, places in self._sets:
            words = received.map(functools.partial(np.take, indices=places, axis=1)).reshape(-1)
            messages, tally = code.decode(words, len(out) * len(places) * code.k)
            parts.append(messages)
            total += tally
        # The words came out set by set, and go back symbol by symbol.
        border = len(parts[0])

        def by_symbol(flat: Bytes) -> Bytes:
            return np.hstack([part.reshape(len(out), -1) for part in np.split(flat, [border])])

        decoded = Received.concatenate(parts).map(by_symbol)
        out[:] = decoded.data
        return decoded, total
