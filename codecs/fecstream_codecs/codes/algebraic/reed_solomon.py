"""The Reed-Solomon stage."""

import math
from typing import Any, ClassVar

import numpy as np

from fecstream_codecs.algebra import polynomials
from fecstream_codecs.algebra.field import DEFAULT_POLYNOMIALS, Field, checked_polynomial, field
from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Bytes, ceil_div, padded, round_up
from fecstream_codecs.base.quantities import integer
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in, one_of
from fecstream_codecs.codes.algebraic.chance import check_bits
from fecstream_codecs.codes.algebraic.rs256 import FAILED, rs256
from fecstream_codecs.codes.packed import DETECT, PackedCode, PackedStage, decoders
from fecstream_codecs.framing.interleave import Interleave
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.stages.received import Received, flags_by_row
from fecstream_codecs.stages.stage import MAX_BLOCK, BlockStage, Stage

MAX_PARITY = 1024
# A short stream keeps up to this many short words, as their parity costs less than more frames.
_SHALLOWEST = 32


class ReedSolomon(BlockStage):
    """Corrects e errors and s erasures in each word, whenever 2e + s ≤ n - k.

    Symbol i of a coded block belongs to word i mod depth. The data comes first, in order.
    """

    name = "rs"
    summary = "Reed-Solomon: corrects e errors and s erasures while 2e + s <= n - k"
    example = "rs(255,223)"
    parameters = (
        Parameter("n", integer),
        Parameter("k", integer),
        Parameter("m", integer_in(3, 16), 8),
        Parameter("poly", polynomials.read, None, hex),
        Parameter("fcr", integer, 0),
        Parameter("step", integer, 1),
        Parameter("basis", one_of("conventional", "dual"), "conventional"),
        Parameter("depth", integer_in(1, MAX_BLOCK), 1),
        decoders("bounded"),
    )

    @classmethod
    def build(cls, previous: Stage | None, **values: Any) -> Stage:
        order = 2 ** values["m"] - 1
        poly = checked_polynomial(values["m"], values["poly"])
        values["poly"] = None if poly == DEFAULT_POLYNOMIALS[values["m"]] else poly
        values["fcr"], values["step"] = values["fcr"] % order, values["step"] % order
        _check(**values)
        return (ReedSolomon if values["m"] == 8 else WideReedSolomon)(values)

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values
        self.n, self.k, self.depth = n, k, depth = values["n"], values["k"], values["depth"]
        self.block, self.word_bits = k * depth, 8 * n * depth
        self.tile = LANES // math.gcd(depth, LANES)
        self.corrects = values["decoder"] != DETECT
        self.table_bytes, self.work = 1024 * (n - k + 32), 1 + (n - k) / 6
        poly, dual = values["poly"] or DEFAULT_POLYNOMIALS[8], values["basis"] == "dual"
        self._code = self.byte_code = rs256(n - k, poly, values["fcr"], values["step"], dual)

    def __str__(self) -> str:
        return syntax.spell(self.name, self.parameters, self.values)

    @property
    def code(self) -> PackedCode:
        return _packed_code(self.values, self._code.field)

    @property
    def check_bits(self) -> float:
        return check_bits(self.n, self.n - self.k, 8, (self.n - self.k) // 2 * self.corrects)

    def words(self, size: int) -> int:
        blocks, rest = divmod(size, self.block)
        return int(blocks * self.depth + min(rest, self.depth))

    def coded_size(self, size: int) -> int:
        return int(size + self.words(size) * (self.n - self.k))

    def full_size(self, size: int) -> int:
        return round_up(size, self.depth)

    def is_systematic(self, size: int) -> bool:
        return 0 < size <= self.block and size % self.depth == 0

    def add_parity(self, coded: Bytes, size: int) -> None:
        self._code.add_parity(coded.reshape(1, -1, self.depth))

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        may_be_clean = received.erasures is None and self.is_systematic(size)
        if may_be_clean and self._code.all_codewords(received.data.reshape(1, -1, self.depth)):
            return Received(received.data[:size]), Tally(self.depth)
        return super().decode(received, size)

    def encode_blocks(self, data: Bytes, out: Bytes) -> None:
        depth, lead = self._shape(data.shape[1])
        words = _grid(out, depth, lead)
        self._code.encode(_grid(data, depth, lead), words)
        if lead:
            out[0] = words.reshape(-1)[lead:]

    def decode_blocks(self, received: Received, out: Bytes) -> tuple[Received, Tally]:
        depth, lead = self._shape(out.shape[1])
        words = received.map(lambda rows: _grid(rows, depth, lead))
        messages = _grid(out, depth, lead)
        outcome = self._code.decode_received(words, messages, self.corrects)
        if lead:
            if outcome:
                # A "correction" among the leading zeros that shorten a word proves it wrong.
                wrong = np.flatnonzero(messages[0, 0, :lead])
                outcome.cost[0, wrong] = FAILED
                messages[0, :, wrong] = words.data[0, : len(messages[0]), wrong]
            out[0] = messages.reshape(-1)[lead:]
        if outcome is None:
            return Received(out), Tally(len(out) * depth)
        tally = outcome.tally(self.n - self.k)
        if not tally.uncorrectable_blocks:
            return Received(out), tally

        def spread(words: Bytes) -> Bytes:
            flags = flags_by_row(words, messages.shape[1])
            return np.ascontiguousarray(flags.reshape(len(out), -1)[:, lead:])

        return Received.with_failures(
            out, outcome.cost == FAILED, words.has_firm(axis=1), spread
        ), tally

    def shrunk(self, size: int, previous: Stage | None) -> Stage:
        return ReedSolomon(_shrunk(self.values, size))

    def _shape(self, size: int) -> tuple[int, int]:
        """The words in a block of `size` bytes, and the leading zeros that even them out."""
        depth = min(self.depth, size)
        return depth, -size % depth


class WideReedSolomon(PackedStage):
    """Symbols that are not bytes. Zeros fill the last block."""

    name = ReedSolomon.name
    parameters: ClassVar[tuple[Parameter, ...]] = ReedSolomon.parameters

    def __init__(self, values: dict[str, Any]) -> None:
        m, depth = values["m"], values["depth"]
        super().__init__(
            _packed_code(values, field(values["poly"] or DEFAULT_POLYNOMIALS[m])), **values
        )
        self._words = PackedStage(self.code)
        self._messages, self._codewords = (Interleave(depth, values[side] * m, m) for side in "kn")
        self.word_bits = self._codewords.word_bits
        self.block = self._messages.word_bits // math.gcd(
            self._messages.word_bits, self.word_bits, 8
        )

    def words(self, size: int) -> int:
        return int(ceil_div(8 * size, self._messages.word_bits) * self.values["depth"])

    def encode(self, data: Bytes) -> Bytes:
        if self.values["depth"] == 1:
            return self._words.encode(data)
        count = self.words(len(data))
        blocks = padded(data, ceil_div(count * self._message_bits, 8))
        words = self.code.encode(self._messages.move(blocks, forward=False), count)
        return self._codewords.encode(words)

    def decode(self, received: Received, size: int) -> tuple[Received, Tally]:
        if self.values["depth"] == 1:
            return self._words.decode(received, size)
        messages, tally = self.decode_words(
            self._codewords.decode(received.hard(), size)[0], self.words(size)
        )
        return messages.map(self._messages.encode)[:size], tally

    def shrunk(self, size: int, previous: Stage | None) -> Stage:
        return WideReedSolomon(_shrunk(self.values, ceil_div(8 * size, self.symbol_bits)))


def _packed_code(values: dict[str, Any], symbols: Field) -> PackedCode:
    from fecstream_codecs.codes.algebraic.rs_code import (
        RsCode,
    )  # Byte symbols seldom need its kernels.

    n, k, fcr, step = (values[name] for name in ("n", "k", "fcr", "step"))
    return RsCode(symbols, n, k, fcr, step, values["decoder"] == DETECT)


def _shrunk(values: dict[str, Any], symbols: int) -> dict[str, Any]:
    n, k = values["n"], values["k"]
    depth = max(ceil_div(symbols, k), min(ceil_div(symbols, n - k), _SHALLOWEST))
    return values | {"depth": min(values["depth"], depth)}


def _grid(blocks: Bytes, depth: int, lead: int) -> Bytes:
    if lead:
        blocks = np.pad(blocks, ((0, 0), (lead, 0)))
    return blocks.reshape(len(blocks), -1, depth)


def _check(
    n: int, k: int, m: int, poly: int | None, step: int, basis: str, depth: int, **_: Any
) -> None:
    order = 2**m - 1
    if not 2 <= n <= order:
        wider = f"; n = {n} needs m={n.bit_length()}" if order < n < 2**16 else ""
        raise ParameterError(
            "n", f"a word over GF({order + 1}) has from 2 to {order} symbols{wider}"
        )
    if not 1 <= k < n:
        raise ParameterError("k", f"k must be from 1 to {n - 1}, which leaves room for parity")
    if n - k > MAX_PARITY:
        raise ParameterError(
            "k", f"the limit is {MAX_PARITY} parity symbols, so k ≥ {n - MAX_PARITY}"
        )
    if n > (distinct := order // math.gcd(step, order)):
        problem = f"this step tells only {distinct} positions apart; use one coprime to {order}"
        raise ParameterError("step", problem)
    if basis == "dual" and poly != 0x187:
        raise ParameterError("basis", "the dual basis is that of CCSDS, which needs poly=0x187")
    if depth > (most := 8 * MAX_BLOCK // (n * m)):
        raise ParameterError("depth", f"a block may take 64 MiB, so depth at most {most}")
