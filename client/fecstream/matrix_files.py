"""Matrix files in pipelines. They are read here, so the engine and a server only ever see text."""

import io
import re
import tokenize
from pathlib import Path

import numpy as np

from fecstream_codecs.algebra import matrices, matrix_text
from fecstream_codecs.base import syntax
from fecstream_codecs.base.errors import printable
from fecstream_codecs.base.text import decode_text

MAX_FILE = 32 * 1024 * 1024
_MATRIX_PARAMETERS = {"linear": ("g", "h"), "ldpc": ("h",)}
_MAY_NAME_A_FILE = re.compile("|".join(_MATRIX_PARAMETERS), re.IGNORECASE)


def with_matrices_inline(pipeline: object) -> str:
    """The pipeline's text, with the content of each matrix file in place of its name."""
    text = str(pipeline)
    if not _MAY_NAME_A_FILE.search(text):
        return text
    for call in reversed(syntax.parse(text)):
        names = _MATRIX_PARAMETERS.get(call.name.text, ())
        for key, value in reversed(call.arguments):
            is_matrix = key.text in names if key else call.name.text == "linear"
            if is_matrix and not matrices.is_inline(value.text):
                text = f"{text[: value.start]}{_load(value)}{text[value.end :]}"
    return text


def _load(name: syntax.Token) -> matrices.Matrix:
    path = name.as_written
    try:
        with Path(path).expanduser().open("rb") as file:
            stored = file.read(MAX_FILE + 1)
        if len(stored) > MAX_FILE:
            raise ValueError("the limit is 32 MiB; save a large sparse matrix as an alist")
        if stored.startswith(np.lib.format.MAGIC_PREFIX):
            return _from_npy(stored)
        if stored.startswith(b"PK\3\4"):
            raise ValueError("it is an archive or a workbook; save the matrix as .npy or CSV")
        return matrix_text.parse(decode_text(stored))
    except OSError as error:
        name.fail(f"neither rows of 0 and 1 nor a file that can be read: {error.strerror}")
    except (ValueError, RuntimeError) as problem:
        name.fail(f"{printable(path)}: {problem}")


def _from_npy(stored: bytes) -> matrices.Matrix:
    try:
        return matrices.Matrix.of(np.load(io.BytesIO(stored), allow_pickle=False))
    except (MemoryError, OverflowError, SyntaxError, TypeError, tokenize.TokenError):
        raise ValueError("its .npy header is damaged, or describes no array of numbers") from None
