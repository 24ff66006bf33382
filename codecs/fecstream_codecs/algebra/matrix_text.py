"""Matrices as people save them: plain rows, CSV, pasted MATLAB or numpy output, alist, .qc."""

import re
from itertools import takewhile

import numpy as np

from fecstream_codecs.algebra import matrix_tables
from fecstream_codecs.algebra.matrices import Matrix, of_rows
from fecstream_codecs.base.errors import printable

_SEPARATORS = r"""[\s,;|&"'\u200b]+"""
_MATLAB_BLOCK = re.compile(r"\s*Columns? \d+( (through|to|and) \d+)?:?\s*", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! is a bad entry, not a comment.
_COMMENT = re.compile(r"(?m)(#(?!N/A|[A-Z/0]+[!?])|%|//|```).*$")
_ENTRY = re.compile(r"[01](\.0*)?([eE][+-]?0+)?")
_TRUTH = re.compile(r"\b(True|False|TRUE|FALSE|true|false)\b")
_WORDS = re.compile(r"[^\W\d_]")
_EXPONENT = re.compile(r"(?<=\d)[eE][+-]?\d+")


def parse(text: str) -> Matrix:
    """Raises ValueError, with the line's number if one is to blame."""
    text = _TRUTH.sub(lambda word: "01"[word[0][0] in "Tt"], _COMMENT.sub("", text))
    if re.search(r"\[\s*(\[|[01][\s\d.,;\]])", text):
        return of_rows(_bracketed(text))
    lines = [
        (n, line) for n, line in enumerate(text.split("\n"), 1) if re.sub(_SEPARATORS, "", line)
    ]
    while lines:
        table = [(number, _fields(line)) for number, line in lines]
        if entries := matrix_tables.without_labels(table, bool(re.match(_SEPARATORS, lines[0][1]))):
            return of_rows([_bits(" ".join(fields), number) for number, fields in entries])
        if matrix := matrix_tables.quasi_cyclic(table):
            return matrix
        if not _is_title(lines[0][1]):
            break
        # Only the last title can be a header.
        del lines[: max(1, len(list(takewhile(lambda line: _is_title(line[1]), lines))) - 1)]
    if not lines:
        raise ValueError("it holds no rows of 0 and 1")
    # An alist opens with two sizes and two weights, and is the only format with other digits.
    if all(len(_fields(line)) == 2 for _, line in lines[:2]) and re.search(
        r"[2-9]", text[text.index(lines[0][1]) :]
    ):
        return _alist(lines)
    blocks: list[list[str]] = [[]]
    for number, line in lines:
        if _MATLAB_BLOCK.fullmatch(line):  # MATLAB prints a wide matrix in slices.
            blocks.append([])
        else:
            blocks[-1] += _rows(line, number)
    if len({len(block) for block in blocks}) > 1:
        raise ValueError("its blocks of columns have different numbers of rows")
    return of_rows(["".join(parts) for parts in zip(*blocks, strict=True)])


def _is_title(line: str) -> bool:
    """Words, but not a row with a slip of the finger in it."""
    fields = _fields(_EXPONENT.sub("", line))
    bits = sum(len(re.findall("[01]", field)) for field in fields if field[0] in "01")
    entries = sum(not field.strip("01.") for field in fields)
    like_a_row = bits > len("".join(fields)) / 2 or entries > len(fields) / 2
    return bool(_WORDS.search("".join(fields))) and not like_a_row


def _fields(line: str) -> list[str]:
    return [field for field in re.split(_SEPARATORS, line) if field]


def _rows(line: str, number: int) -> list[str]:
    """A semicolon parts entries if nothing else does, and rows otherwise."""
    if re.fullmatch(r"([\s;\"]*[01],0+[\s\"]*(;|$))+[\s;]*", line) and ",00" in line:
        line = line.replace(",", ".")  # A spreadsheet's decimal commas.
    if re.search(r"[01]\s*([,;])\s*\1[\s,;]*[01]", line):
        raise ValueError(f"line {number}: an entry is empty")
    parts = [bits for part in line.split(";") if (bits := _bits(part, number))]
    return ["".join(parts)] if all(len(part) == 1 for part in parts) else parts


def _bits(text: str, number: int) -> str:
    bits = []
    for field in _fields(text):
        if _ENTRY.fullmatch(field):
            field = field[0]
        elif "..." in field:
            raise ValueError(f"line {number}: '...' stands for entries that were not printed")
        elif field.strip("01"):
            raise ValueError(f"line {number}: '{printable(field[:20])}' is not 0 or 1")
        bits.append(field)
    return "".join(bits)


def _bracketed(text: str) -> list[str]:
    start, end = text.index("["), text.rfind("]")
    if end < start or text.count("[") != text.count("]"):
        raise ValueError("its brackets do not match")
    inside = text[start + 1 : end]
    # numpy brackets each row, and wraps long ones; MATLAB ends a row with a semicolon or a line.
    rows, at, line = [], start + 1, text.count("\n", 0, start) + 1
    for row in re.split(r"\]" if "[" in inside else r"[;\n]", inside):
        lead = len(row) - len(row.lstrip(", \n"))
        rows.append(_bits(row.replace("[", " "), line + row.count("\n", 0, lead)))
        at, line = at + len(row) + 1, line + text.count("\n", at, at + len(row) + 1)
    return [row for row in rows if row]


def _alist(lines: list[tuple[int, str]]) -> Matrix:
    """MacKay's format: sizes, weights, then the rows of each column and the columns of each row."""
    numbers = []
    for number, line in lines:
        for field in _fields(line):
            if not (field.isascii() and field.isdigit() and len(field) < 7):
                raise ValueError(f"line {number}: '{printable(field[:20])}' is no alist number")
            numbers.append(int(field))
    columns, rows = numbers[:2]
    weights = np.array(numbers[4 : 4 + columns + rows], np.int64)
    lists = np.array([entry for entry in numbers[4 + columns + rows :] if entry], np.int64) - 1
    if len(weights) != columns + rows or len(lists) != weights.sum():
        raise ValueError(
            f"line {lines[0][0]} starts an alist of {rows} rows and {columns} columns, "
            "but the lists that follow do not match their weights"
        )
    owners, half = np.repeat(np.arange(columns + rows), weights), weights[:columns].sum()
    by_column = np.sort(lists[:half] * columns + owners[:half])
    by_row = np.unique((owners[half:] - columns) * columns + lists[half:])
    if not np.array_equal(by_column, by_row) or (lists[half:] >= columns).any():
        raise ValueError("the alist's lists of columns and of rows describe different matrices")
    return Matrix(rows, columns, by_row)
