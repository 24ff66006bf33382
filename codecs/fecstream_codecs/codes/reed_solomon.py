"""The Reed-Solomon stage."""

import math
from typing import Any

import numpy as np

from fecstream_codecs.buffers import Bytes, ceil_div
from fecstream_codecs.codes.field256 import is_primitive
from fecstream_codecs.codes.rs256 import FAILED, rs256
from fecstream_codecs.received import Received
from fecstream_codecs.report import Tally
from fecstream_codecs.stage import MAX_BLOCK, BlockStage, Stage
from fecstream_codecs.syntax import Parameter, ParameterError, integer, integer_in, one_of

# A short stream keeps up to this many short words, as their parity costs less than more frames.
_SHALLOWEST = 32


class ReedSolomon(BlockStage):
    """Corrects e errors and s erasures in each word, whenever 2e + s ≤ n - k.

    Byte i of a coded block belongs to word i mod depth. The data comes first, in order.
    """

    name = "rs"
    summary = "Reed-Solomon: corrects e errors and s erasures while 2e + s <= n - k"
    example = "rs(255,223)"
    parameters = (
        Parameter("n", integer),
        Parameter("k", integer),
        Parameter("m", integer_in(8, 8), 8),
        Parameter("poly", integer, 0x11D),
        Parameter("fcr", integer, 0),
        Parameter("step", integer, 1),
        Parameter("basis", one_of("conventional", "dual"), "conventional"),
        Parameter("depth", integer_in(1, MAX_BLOCK), 1),
    )
    corrects = True

    def __init__(
        self, n: int, k: int, m: int, poly: int, fcr: int, step: int, basis: str, depth: int
    ) -> None:
        _check(n, k, m, poly, step, basis)
        if n * depth > MAX_BLOCK:
            most = MAX_BLOCK // n
            raise ParameterError("depth", f"a block may take 64 MiB, so depth at most {most}")
        self.n, self.k, self.depth = n, k, depth
        self.field: dict[str, Any] = {
            "m": m,
            "poly": poly,
            "fcr": fcr % 255,
            "step": step % 255,
            "basis": basis,
        }
        self.block, self.grain, self.word_bits = k * depth, depth, 8 * n * depth
        self.table_bytes, self.work = 1024 * (n - k + 32), 1 + (n - k) / 6
        self.code = rs256(n - k, poly, fcr % 255, step % 255, basis == "dual")

    def __str__(self) -> str:
        values = {**self.field, "depth": self.depth}
        options = [
            f",{name}={value:#x}" if name == "poly" else f",{name}={value}"
            for parameter in self.parameters[2:]
            if (value := values[name := parameter.name]) != parameter.default
        ]
        return f"rs({self.n},{self.k}{''.join(options)})"

    def words(self, size: int) -> int:
        blocks, rest = divmod(size, self.block)
        return blocks * self.depth + min(rest, self.depth)

    def coded_size(self, size: int) -> int:
        return size + self.words(size) * (self.n - self.k)

    def encode_blocks(self, data: Bytes, out: Bytes) -> None:
        depth, lead = self._shape(data.shape[1])
        words = _grid(out, depth, lead)
        self.code.encode(_grid(data, depth, lead), words)
        if lead:
            out[0] = words.reshape(-1)[lead:]

    def decode_blocks(self, received: Received, out: Bytes) -> tuple[Received, Tally]:
        depth, lead = self._shape(out.shape[1])
        words, messages = (
            received.map(lambda rows: _grid(rows, depth, lead)),
            _grid(out, depth, lead),
        )
        outcome = self.code.decode(words.data, words.erasures, messages)
        if outcome and words.hinted and words.erasures is not None and FAILED in outcome.cost:
            # The hints were more than some words can use, so those must find their own errors.
            usable = words.erasures * (outcome.cost != FAILED)[:, None]
            outcome = self.code.decode(words.data, usable, messages)
        if lead:
            if outcome:
                # A "correction" among the leading zeros that shorten a word proves it wrong.
                wrong = np.flatnonzero(messages[0, 0, :lead])
                outcome.cost[0, wrong] = FAILED
                messages[0, :, wrong] = words.data[0, : len(messages[0]), wrong]
            out[0] = messages.reshape(-1)[lead:]
        if outcome is None:
            return Received(out), Tally(len(out) * depth)
        changed, cost = outcome
        erasures, failures, worst = None, 0, int(cost.max())
        if worst == FAILED:
            failed = cost == FAILED
            failures, changed = int(np.count_nonzero(failed)), changed * ~failed
            flags = np.repeat((failed * np.uint8(0xFF))[:, None], messages.shape[1], axis=1)
            erasures = np.ascontiguousarray(flags.reshape(len(out), -1)[:, lead:])
        corrected, load = int(np.count_nonzero(changed)), min(1.0, worst / (self.n - self.k))
        tally = Tally(cost.size, corrected, failures, int(changed.sum()), load)
        return Received(out, erasures, hinted=True), tally

    def shrunk(self, size: int, previous: Stage | None) -> Stage:
        depth = max(ceil_div(size, self.k), min(ceil_div(size, self.n - self.k), _SHALLOWEST))
        return ReedSolomon(self.n, self.k, **self.field, depth=min(self.depth, depth))

    def _shape(self, size: int) -> tuple[int, int]:
        """The words in a block of `size` bytes, and the leading zeros that even them out."""
        depth = min(self.depth, size)
        return depth, -size % depth


def _grid(blocks: Bytes, depth: int, lead: int) -> Bytes:
    if lead:
        blocks = np.pad(blocks, ((0, 0), (lead, 0)))
    return blocks.reshape(len(blocks), -1, depth)


def _check(n: int, k: int, m: int, poly: int, step: int, basis: str) -> None:
    order = 2**m - 1
    if not 2 <= n <= order:
        raise ParameterError("n", f"a word over GF({order + 1}) has from 2 to {order} symbols")
    if not 1 <= k < n:
        raise ParameterError("k", f"k must be from 1 to {n - 1}, which leaves room for parity")
    if poly.bit_length() != m + 1 or not is_primitive(poly):
        choices = filter(is_primitive, range(order + 2, 2 * order + 2, 2))
        nearest = min(choices, key=lambda choice: abs(choice - poly))
        problem = f"poly is not a primitive polynomial of degree {m}; the nearest is {nearest:#x}"
        raise ParameterError("poly", problem)
    if n > (distinct := order // math.gcd(step, order)):
        problem = f"this step tells only {distinct} positions apart; use one coprime to {order}"
        raise ParameterError("step", problem)
    if basis == "dual" and poly != 0x187:
        raise ParameterError("basis", "the dual basis is that of CCSDS, which needs poly=0x187")
