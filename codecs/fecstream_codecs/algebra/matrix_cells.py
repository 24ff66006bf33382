"""Spreadsheets' cells: blank ones and decimal commas would each give another matrix in silence."""

import re
from collections.abc import Iterable

Lines = list[tuple[int, str]]
"""The number of each line, and its text."""

COMMA_IN_NUMBER = re.compile(r"(?<=\d),(?=\d)")
_PADDING = str.maketrans("", "", " \"'\u200b\xa0")
_MARK_NAMES = {",": "comma", ";": "semicolon", "\t": "tab"}


def has_decimal_commas(rows: Iterable[str]) -> bool:
    """If something else parts the entries, a comma between two digits lies within one."""
    paired = []
    for row in filter(COMMA_IN_NUMBER.search, rows):
        if re.search(r",\d+,\d", row):
            return False
        paired.append(row)
    if not any(re.search(r",0*[1-9]", row) for row in paired):
        between = r'"?[\s;]+"?|","'
    else:  # Spaces may then only group the entries, and one line's semicolons may part its rows.
        between = r'"?[\t;]"?' if len(paired) > 1 else r'"?\t"?'
    return any(re.search(rf"\d({between})\d", row) for row in paired)


def refuse_blanks(rows: Lines, header: str) -> None:
    """A blank cell shows in the length of its row, unless every row has one."""
    found = re.match(r"[,;\t]*([^,;\t]+)([,;\t])[,;\t]*[^,;\t]", rows[0][1].translate(_PADDING))
    if not found or re.fullmatch(r"(?![01](\.0*)?$)[01.]+", found[1]):
        return  # It has no cells, or they hold several entries each.
    mark, texts = found[2], [text.translate(_PADDING) for _, text in rows]
    for (number, _), text in zip(rows, texts, strict=True):
        inner = text.strip(mark)
        # Tabs that are all doubled only line the entries up.
        if mark * 2 in inner and (mark != "\t" or len(set(re.findall("\t+", inner))) > 1):
            raise ValueError(f"line {number}: an entry is empty")
    labels = header.translate(_PADDING)
    labels = labels if mark * 2 not in labels else ""  # A title leaves the other cells blank.
    for edge, is_blank in ("first", str.startswith), ("last", str.endswith):
        if all(is_blank(text, mark) for text in texts) and not is_blank(labels, mark):
            raise ValueError(
                f"line {rows[0][0]}: the {edge} column is blank; "
                f"fill it in, or remove the {_MARK_NAMES[mark]} from that end of each row"
            )
