"""A block code as an object to explore."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fecstream.incremental import Pipeline
from fecstream_codecs.algebra import gf2
from fecstream_codecs.algebra.matrices import Matrix
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import FecError, PipelineError
from fecstream_codecs.codes.packed import PackedCode
from fecstream_codecs.stages.received import Received

_MAX_ENTRIES = 2**28


class Decoded(NamedTuple):
    messages: NDArray[Any]
    corrected: NDArray[np.int32]
    """How many symbols were corrected in each word. -1 means that it failed."""


class Code:
    """One block code, named as in a pipeline, or given by a `generator` or `parity_check` matrix.

    Words are numpy arrays with a symbol in each element. Leading axes make a batch.

    >>> code = fecstream.Code("hamming(7,4,form=positional)")
    >>> word = code.encode([1, 0, 1, 1])
    >>> word[4] ^= 1
    >>> code.syndrome(word)
    array([1, 0, 1], dtype=uint8)
    >>> code.decode([word])
    Decoded(messages=array([[1, 0, 1, 1]], dtype=uint8), corrected=array([1], dtype=int32))
    """

    def __init__(
        self,
        text: str | Pipeline | None = None,
        *,
        generator: ArrayLike | None = None,
        parity_check: ArrayLike | None = None,
        decoder: str = "bounded",
    ) -> None:
        if sum(given is not None for given in (text, generator, parity_check)) != 1:
            raise TypeError("give one of a code's name, generator= and parity_check=")
        if text is None:
            key, matrix = ("h", parity_check) if generator is None else ("g", generator)
            text = f"linear({key}={Matrix.of(np.asarray(matrix))},decoder={decoder})"
        stages = Pipeline(text).stages
        code = getattr(stages[0], "code", None) if len(stages) == 1 else None
        if not isinstance(code, PackedCode):
            raise PipelineError("expected one block code, such as hamming(7,4) or rs(255,223)")
        self._code, self._text = code, str(stages[0])
        self.n, self.k, self.symbol_bits = code.n, code.k, code.bits
        self._dtype = np.dtype(np.uint8 if code.bits <= 8 else np.uint16)

    def __str__(self) -> str:
        """Its text in a pipeline."""
        return self._text

    def __repr__(self) -> str:
        return f"Code({self._text!r})"

    @property
    def generator_matrix(self) -> NDArray[Any]:
        """G, k by n: a word is its message times G."""
        self._check_size(self.k)
        one = 1 if self._code.field is None else self._code.field.exp[0]
        return self.encode(np.eye(self.k, dtype=self._dtype) * self._dtype.type(one))

    @property
    def parity_check_matrix(self) -> NDArray[Any]:
        """H, with n columns: H times a word is its syndrome."""
        self._check_size(self.n - self.k)
        return self._code.parity_check_matrix.astype(self._dtype)

    def encode(self, messages: ArrayLike) -> NDArray[Any]:
        symbols = self._checked(messages, self.k, "message")
        words = self._code.encode(self._packed(symbols), symbols.size // self.k)
        return self._unpacked(words, (*symbols.shape[:-1], self.n))

    def syndrome(self, words: ArrayLike) -> NDArray[Any]:
        """All zeros for a codeword."""
        symbols, checks = self._checked(words, self.n, "word"), self.parity_check_matrix
        if (field := self._code.field) is None:
            return gf2.product(symbols, checks.T)
        logs = field.log[symbols]
        sums = [np.bitwise_xor.reduce(field.exp[logs + row], axis=-1) for row in field.log[checks]]
        return np.stack(sums, axis=-1).astype(self._dtype)

    def decode(self, words: ArrayLike, erasures: ArrayLike | None = None) -> Decoded:
        """`erasures` is true at the symbols whose values are unknown, and broadcasts to `words`."""
        symbols, mask = self._checked(words, self.n, "word"), None
        if erasures is not None:
            flags = np.asarray(erasures)
            if flags.shape[-1:] != (self.n,) or not np.isin(flags, (0, 1)).all():
                raise ValueError(
                    f"erasures is a mask: true or false for each of the {self.n} symbols"
                )
            mask = self._packed(np.broadcast_to(flags, symbols.shape).astype(self._dtype))
        batch = symbols.shape[:-1]
        decoded = self._code.decode(Received(self._packed(symbols), mask), symbols.size // self.n)
        return Decoded(
            self._unpacked(decoded.messages, (*batch, self.k)), decoded.changed.reshape(batch)
        )

    def _checked(self, given: ArrayLike, length: int, kind: str) -> NDArray[Any]:
        symbols = np.frombuffer(given, np.uint8) if isinstance(given, bytes) else np.asarray(given)
        if symbols.shape[-1:] != (length,):
            raise ValueError(f"a {kind} has {length} symbols, but the shape is {symbols.shape}")
        whole = symbols.dtype.kind in "bui" or (
            symbols.dtype.kind == "f" and not (symbols % 1).any()
        )
        if not whole or (
            symbols.size and not 0 <= symbols.min() <= symbols.max() < 2**self.symbol_bits
        ):
            raise ValueError(f"symbols are whole numbers from 0 to {2**self.symbol_bits - 1}")
        return symbols.astype(self._dtype, copy=False)

    def _check_size(self, rows: int) -> None:
        if rows * self.n > _MAX_ENTRIES:
            raise FecError(
                f"the matrix has {rows * self.n:,} entries; the limit is {_MAX_ENTRIES:,}"
            )

    def _packed(self, symbols: NDArray[Any]) -> Bytes:
        if self.symbol_bits == 1:
            return np.packbits(symbols)
        bits = np.unpackbits(symbols.astype(">u2", order="C").reshape(-1, 1).view(np.uint8), axis=1)
        return np.packbits(bits[:, -self.symbol_bits :])

    def _unpacked(self, packed: Bytes, shape: tuple[int, ...]) -> NDArray[Any]:
        bits = np.unpackbits(packed, count=int(np.prod(shape)) * self.symbol_bits)
        if self.symbol_bits == 1:
            return bits.reshape(shape)
        return gf2.numbers(bits.reshape(*shape, self.symbol_bits)).astype(self._dtype)
