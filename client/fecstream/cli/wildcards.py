"""Expanding wildcards on Windows, whose shells leave that to each program.

typer would expand the patterns of `--exclude` too, and take the name `a[1]` for `a1`.
"""

import glob
import itertools
import os

from fecstream.file_names import WINDOWS


def expanded(words: list[str]) -> list[str]:
    found = []
    for before, word in itertools.pairwise(["", *words]):
        found += _paths(word) if WINDOWS and before != "--exclude" else [word]
    return found


def _paths(word: str) -> list[str]:
    path = os.path.expanduser(word)  # noqa: PTH111 (it may be no path)
    if "*" not in path and "?" not in path:
        return [path]
    return sorted(glob.glob(path.replace("[", "[[]"), recursive=True)) or [path]  # noqa: PTH207
