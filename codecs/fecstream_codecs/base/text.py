"""Text files, however people save them."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(stored: bytes) -> str:
    """The text with plain newlines. Bytes that are not valid in its encoding become U+FFFD."""
    encoding = next((name for mark, name in _MARKS if stored.startswith(mark)), "utf-8")
    if encoding == "utf-8" and stored[:200].count(0) > len(stored[:200]) // 4:
        # UTF-16 with no mark: ASCII leaves every other byte zero.
        encoding = (
            "utf-16-be" if stored[:200:2].count(0) > stored[1:200:2].count(0) else "utf-16-le"
        )
    text = stored.decode(encoding, errors="replace").lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")
