"""Text files, however people save them."""

import json


def decode_text(stored: bytes) -> str:
    """The text with plain newlines. Bytes that are not valid in its encoding become U+FFFD."""
    text = stored.decode(json.detect_encoding(stored), "replace").lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")
