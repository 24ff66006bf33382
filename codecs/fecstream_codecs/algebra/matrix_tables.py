"""Matrices that programs save with more than their entries: data frames, and AFF3CT's .qc."""

import numpy as np

from fecstream_codecs.algebra.matrices import MAX_SIDE, Matrix

Lines = list[tuple[int, list[str]]]
"""The number of each line, and its fields."""

_MOST_ONES = 2**24


def _counts_up(fields: list[str]) -> bool:
    """Whether they number rows or columns, and cannot be taken for entries."""
    numberings = ([str(first + i) for i in range(len(fields))] for first in (0, 1))
    return fields in numberings and "2" in fields


def without_labels(lines: Lines, empty_corner: bool) -> Lines | None:
    """The entries of a table whose rows or columns are labelled, or None for any other.

    A table that has both kinds of labels may start with an `empty_corner`.
    """
    header, rows = lines[0][1], lines[1:]
    if rows and len(header) > 1 and {len(fields) for _, fields in rows} == {len(header) + 1}:
        named = empty_corner and any(field.strip("01.") for field in header)
        if named or _counts_up(header) or (empty_corner and header == ["0", "1"]):
            return [(number, fields[1:]) for number, fields in rows]
    if len({len(fields) for _, fields in rows}) != 1 or len(rows[0][1]) < 3:
        return None
    for body in lines, rows:
        if _counts_up([fields[0] for _, fields in body]):
            if empty_corner and body is rows and len(header) >= len(rows[0][1]):
                raise ValueError(f"line {lines[0][0]}: a column has a label, but no entries")
            return [(number, fields[1:]) for number, fields in body]
    if _counts_up(header[1:]) and header[0] != "0":
        return [(number, fields[1:]) for number, fields in rows]
    return rows if _counts_up(header) else None


def quasi_cyclic(lines: Lines) -> Matrix | None:
    """Block columns, block rows and the blocks' size; then each block's shift, or -1 for zeros."""
    head = lines[0][1]
    if len(head) != 3 or not all(f.isascii() and f.isdigit() and len(f) < 7 for f in head):
        return None
    columns, rows, z = map(int, head)
    if max(map(len, head)) == 1 and max(columns, rows, z) < 2:
        return None
    if not (rows and z and len(lines) > 1 and len(lines[1][1]) == columns):
        return None
    shifts = [field for _, fields in lines[1 : 1 + rows] for field in fields]
    if len(shifts) != rows * columns or len(lines) > rows + 2:
        problem = f"starts a .qc matrix of {rows} by {columns} blocks, but other rows follow"
        raise ValueError(f"line {lines[0][0]} {problem}")
    for number, fields in lines[1 : 1 + rows]:
        if not all(f == "-1" or (f.isascii() and f.isdigit() and len(f) < 7) for f in fields):
            raise ValueError(f"line {number}: a .qc entry is a shift, or -1")
    for number, sent in lines[1 + rows :]:
        if set(sent) != {"1"}:
            problem = "punctured columns are not supported; remove the line to send every bit"
            raise ValueError(f"line {number}: {problem}")
    base = np.array(shifts, np.int64).reshape(rows, columns)
    row, column = np.nonzero(base >= 0)
    if max(rows, columns) * z > MAX_SIDE or len(row) * z > _MOST_ONES:
        raise ValueError(f"a matrix has at most {MAX_SIDE:,} columns and {_MOST_ONES:,} ones")
    down = np.arange(z)[:, None]
    ones = (row * z + down) * columns * z + column * z + (down + base[row, column]) % z
    return Matrix(rows * z, columns * z, np.sort(ones, axis=None))
