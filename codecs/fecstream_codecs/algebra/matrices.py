"""Binary matrices, and how a pipeline's text holds one."""

import base64
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fecstream_codecs.base.buffers import Bytes, ceil_div

MAX_SIDE = 65_536
SIDES = f"a matrix has from 1 to {MAX_SIDE:,} rows and columns"
_MOST_SPELT_OUT = 1024
_PACKED = re.compile(r"([0-9]{1,6})x([0-9]{1,6}):(bits|gaps):([a-z2-7]*)")
_ROWS = re.compile(r"[01;,\[\]]+")


def check_sides(*sides: int) -> None:
    if not all(0 < side <= MAX_SIDE for side in sides):
        raise ValueError(SIDES)


@dataclass(frozen=True, eq=False)
class Matrix:
    rows: int
    columns: int
    ones: NDArray[np.int64]
    """Where the ones are, counting along the rows, in order."""

    def __post_init__(self) -> None:
        check_sides(self.rows, self.columns)

    @staticmethod
    def of(entries: ArrayLike) -> "Matrix":
        dense = np.asarray(entries)
        if dense.ndim == 2:
            check_sides(*dense.shape)
        if dense.ndim != 2 or not np.isin(dense, (0, 1)).all():
            raise ValueError("a matrix has rows and columns of 0 and 1")
        return Matrix(dense.shape[0], dense.shape[1], np.flatnonzero(dense))

    def dense(self) -> Bytes:
        entries = np.zeros((self.rows, self.columns), np.uint8)
        entries.reshape(-1)[self.ones] = 1
        return entries

    def __str__(self) -> str:
        """Rows of bits if it is small, else base 32 of its bits or of the gaps between its ones."""
        size = self.rows * self.columns
        if size <= _MOST_SPELT_OUT:
            return ";".join("".join(map(str, row)) for row in self.dense().tolist())
        if 16 * len(self.ones) < size:
            kind, packed = "gaps", _varints(np.diff(self.ones, prepend=-1) - 1)
        else:
            kind, packed = "bits", np.packbits(self.dense()).tobytes()
        letters = base64.b32encode(packed).decode().lower().rstrip("=")
        return f"{self.rows}x{self.columns}:{kind}:{letters}"


def is_inline(text: str) -> bool:
    return bool(_PACKED.fullmatch(text) or _ROWS.fullmatch(text))


def read(text: str) -> Matrix:
    if match := _PACKED.fullmatch(text):
        rows, columns, kind, letters = int(match[1]), int(match[2]), match[3], match[4]
        packed = np.frombuffer(
            base64.b32decode(letters + "=" * (-len(letters) % 8), True), np.uint8
        )
        ones = np.flatnonzero(np.unpackbits(packed)) if kind == "bits" else _positions(packed)
        wrong_size = kind == "bits" and len(packed) != ceil_div(rows * columns, 8)
        if wrong_size or (len(ones) and ones[-1] >= rows * columns):
            raise ValueError(f"the packed matrix does not fit {rows} rows of {columns}")
        return Matrix(rows, columns, ones)
    if not _ROWS.fullmatch(text):
        raise ValueError(
            "expected rows of 0 and 1, such as 10110;01101. "
            "A server opens no files; the fecstream client reads a matrix file and sends it"
        )
    lines = [bits for row in re.split(r"[;\]]", text) if (bits := re.sub(r"[,\[]", "", row))]
    return of_rows(lines)


def of_rows(rows: list[str]) -> Matrix:
    """From strings of the characters 0 and 1."""
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise ValueError(f"row {number} has {len(row)} entries, but row 1 has {len(rows[0])}")
    check_sides(len(rows), len(rows[0]) if rows else 0)
    ones = np.flatnonzero(np.frombuffer("".join(rows).encode(), np.uint8) == ord("1"))
    return Matrix(len(rows), len(rows[0]), ones)


def _varints(numbers: NDArray[np.int64]) -> bytes:
    """Seven bits a byte, lowest first; the top bit says that more follow."""
    groups = numbers[:, None] >> 7 * np.arange(6)
    digits = (groups[:, :5] & 0x7F | (groups[:, 1:] > 0) << 7).astype(np.uint8)
    return bytes(digits[(groups[:, :5] > 0) | (np.arange(5) == 0)].tobytes())


def _positions(varints: Bytes) -> NDArray[np.int64]:
    ends = np.flatnonzero(varints < 0x80)
    lengths = np.diff(ends, prepend=-1)
    if lengths.sum() != len(varints) or (lengths > 5).any():
        raise ValueError("the packed matrix is malformed")
    places = np.arange(len(varints)) - np.repeat(ends - lengths + 1, lengths)
    totals = ((varints & 0x7F).astype(np.int64) << 7 * places).cumsum()
    return np.asarray(totals[ends] + np.arange(len(ends)))
