"""Matrices as people save them: plain rows, CSV, pasted MATLAB or numpy output, alist, .qc."""

import re
from itertools import islice, takewhile

import numpy as np

from fecstream_codecs.algebra import matrix_cells, matrix_tables
from fecstream_codecs.algebra.matrices import MAX_SIDE, SIDES, Matrix, of_rows
from fecstream_codecs.algebra.matrix_cells import COMMA_IN_NUMBER, Lines
from fecstream_codecs.base.errors import printable

_SEPARATORS = ",;|&\"'\u200b"  # And white space.
_AS_SPACES = str.maketrans(dict.fromkeys(_SEPARATORS, " "))
_CONTENT = re.compile(rf"[^\s{_SEPARATORS}].*")
_BRACKET = re.compile(r"\[\s*(\[|([01]|true|false)[\s\d.,;\]])", re.IGNORECASE)
_MATLAB_BLOCK = re.compile(r"\s*Columns? \d+( (through|to|and) \d+)?:?\s*", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! is a bad entry, not a comment.
_COMMENT = re.compile(r"(?m)(#(?!N/A|[A-Z/0]+[!?])|%|//|```).*$")
_ENTRY = re.compile(r"[01](\.0*)?([eE][+-]?0+)?|0(\.0*)?[eE][+-]?\d+")
_TRUTH = re.compile(r"\b(True|False|TRUE|FALSE|true|false)\b")
_WORDS = re.compile(r"[^\W\d_]")
_EXPONENT = re.compile(r"(?<=\d)[eE][+-]?\d+")
_MOST_TITLES = 1000
# An alist has a line for each row and column, and MATLAB wraps long rows.
_MOST_LINES = 8 * MAX_SIDE


def parse(text: str) -> Matrix:
    """Raises ValueError, with the line's number if one is to blame."""
    text = _COMMENT.sub("", text)
    if _BRACKET.search(text):
        return of_rows(_bracketed(text))
    lines, header = [(number, _as_digits(line)) for number, line in _lines(text)], ""
    rows = (line for _, line in lines if "," in line and not _is_title(line))
    if matrix_cells.has_decimal_commas(rows):
        lines = [(number, COMMA_IN_NUMBER.sub(".", line)) for number, line in lines]
    while lines:
        table = [(number, _fields(line)) for number, line in lines]
        if entries := matrix_tables.without_labels(table, not _CONTENT.match(lines[0][1])):
            has_header = len(entries) < len(lines)
            matrix_cells.refuse_blanks(lines[has_header:], lines[0][1] if has_header else header)
            return of_rows([_bits(" ".join(fields), number) for number, fields in entries])
        if matrix := matrix_tables.quasi_cyclic(table):
            return matrix
        if not _is_title(lines[0][1]):
            break
        header = lines[0][1]
        # Only the last title can be a header.
        del lines[: max(1, len(list(takewhile(lambda line: _is_title(line[1]), lines))) - 1)]
    if not lines:
        raise ValueError("it holds no rows of 0 and 1")
    # An alist opens with two sizes and two weights, and is the only format with other digits.
    if all(len(_fields(line)) == 2 for _, line in lines[:2]) and any(
        _has_other_digits(line) for _, line in lines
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
    matrix_cells.refuse_blanks(lines, header)
    return of_rows(["".join(parts) for parts in zip(*blocks, strict=True)])


def _lines(text: str) -> Lines:
    """Those that are not blank. Too many, or one that is too wide, are refused before any work."""
    is_plain = not _has_other_digits(text[MAX_SIDE:])  # Titles may have any.
    most = MAX_SIDE + _MOST_TITLES if is_plain else _MOST_LINES
    lines, number, end = [], 1, 0
    for found in islice(_CONTENT.finditer(text), most + 1):
        number += text.count("\n", end, found.start())
        start, end = text.rfind("\n", 0, found.start()) + 1, found.end()
        lines.append((number, text[start:end]))
    if len(lines) > most:
        raise ValueError(SIDES)
    if len(lines) > _MOST_TITLES and all(_is_title(line) for _, line in lines[:_MOST_TITLES]):
        raise ValueError(f"its first {_MOST_TITLES:,} lines hold no rows of 0 and 1")
    _cut(max((line for _, line in lines), key=len, default=""), ";", MAX_SIDE)
    return lines


def _cut(text: str, ends: str, most: int) -> list[str]:
    """Into rows, unless there are far too many, or the longest has far too many entries."""
    most += 2  # A label or a bracket may add one, and so may the last end.
    if sum(map(text.count, ends)) >= most:
        raise ValueError(SIDES)
    rows = re.split(f"[{re.escape(ends)}]", text)
    fields = max(rows, key=len).translate(_AS_SPACES).split(None, MAX_SIDE + 2)
    if max(len(fields), *map(len, fields), 0) > MAX_SIDE + 2:
        raise ValueError(SIDES)
    return rows


def _has_other_digits(text: str) -> bool:
    return any(digit in text for digit in "23456789")


def _as_digits(text: str) -> str:
    has_words = "e" in text or "E" in text
    return _TRUTH.sub(lambda word: "01"[word[0][0] in "Tt"], text) if has_words else text


def _is_title(line: str) -> bool:
    """Words, but not a row with a slip of the finger in it."""
    if not (_WORDS.search(line) and _WORDS.search(line := _EXPONENT.sub("", line))):
        return False
    fields = _fields(line)
    bits = sum(len(re.findall("[01]", field)) for field in fields if field[0] in "01")
    entries = sum(not field.strip("01.") for field in fields)
    return bits <= len("".join(fields)) / 2 and entries <= len(fields) / 2


def _fields(line: str) -> list[str]:
    return line.translate(_AS_SPACES).split()


def _rows(line: str, number: int) -> list[str]:
    """A semicolon parts entries if nothing else does, and rows otherwise."""
    if re.search(r"([,;])\s*\1", line.strip(" \t,;")):
        raise ValueError(f"line {number}: an entry is empty")
    parts = line.split(";")
    bits = {part: _bits(part, number) for part in dict.fromkeys(parts)}
    rows = list(filter(None, map(bits.__getitem__, parts)))
    return ["".join(rows)] if max(map(len, bits.values())) == 1 else rows


def _bits(text: str, number: int) -> str:
    fields = _fields(text)
    bits = {field: _bits_of_field(field, number) for field in dict.fromkeys(fields)}
    return "".join(map(bits.__getitem__, fields))


def _bits_of_field(field: str, number: int) -> str:
    if _ENTRY.fullmatch(field):
        return field[0]
    if "..." in field:
        raise ValueError(f"line {number}: '...' stands for entries that were not printed")
    if field.strip("01"):
        raise ValueError(f"line {number}: '{printable(field[:20])}' is not 0 or 1")
    return field


def _bracketed(text: str) -> list[str]:
    start, end = text.index("["), text.rfind("]")
    if end < start or text.count("[") != text.count("]"):
        raise ValueError("its brackets do not match")
    inside = text[start + 1 : end]
    # numpy brackets each row, and wraps long ones; MATLAB ends a row with a semicolon or a line.
    rows, at, line = [], start + 1, text.count("\n", 0, start) + 1
    for row in _cut(inside, "]", MAX_SIDE) if "[" in inside else _cut(inside, ";\n", 2 * MAX_SIDE):
        lead = len(row) - len(row.lstrip(", \n"))
        rows.append(_bits(_as_digits(row).replace("[", " "), line + row.count("\n", 0, lead)))
        at, line = at + len(row) + 1, line + text.count("\n", at, at + len(row) + 1)
    return [row for row in rows if row]


def _alist(lines: Lines) -> Matrix:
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
