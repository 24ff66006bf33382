"""What `--exclude` leaves out, for sidecars and stores."""

import fnmatch
import os
import posixpath
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from fecstream.storage.places import Place


def relative_patterns(patterns: Sequence[str], roots: Sequence[Place]) -> list[str]:
    """Users also write a pattern from where they stand, in full, or after `**/`.

    In the tree /srv/home, `./tmp`, `home/tmp` and `/srv/home/tmp` all come to `/tmp`.
    """
    spellings = {posixpath.normpath(text) for root in roots for text in (root.name, root.address)}
    spellings |= {root.canonical() for root in roots}
    found = []
    for given in patterns:
        pattern = posixpath.normpath(given)
        found += (
            [f"/{pattern}"] if given.startswith("./") else [pattern, pattern.removeprefix("**/")]
        )
        found += [pattern[len(root) :] for root in spellings if pattern.startswith(f"{root}/")]
    return list(dict.fromkeys(found))


def excluder(patterns: Iterable[str | bytes]) -> Callable[[str | bytes], object]:
    """A pattern matches a whole relative path, or its last name unless it begins with a slash."""
    globs = [_composed(pattern).rstrip("/") for pattern in patterns]
    by_path, by_name = (
        re.compile("|".join(map(fnmatch.translate, chosen)) or "(?!)").match
        for chosen in ([glob.lstrip("/") for glob in globs], [g for g in globs if g[:1] != "/"])
    )
    return lambda path: by_path(text := _composed(path)) or by_name(text, text.rfind("/") + 1)


def _composed(name: str | bytes) -> str:
    """macOS spells é as an e and an accent, and keyboards as one letter."""
    return unicodedata.normalize("NFC", os.fsdecode(name))
