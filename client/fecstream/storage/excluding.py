"""What `--exclude` leaves out, for sidecars and stores."""

import fnmatch
import posixpath
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from fecstream.file_names import WINDOWS, absolute, decoded, folded, with_slashes
from fecstream.storage.places import Place


def relative_patterns(patterns: Sequence[str], roots: Sequence[Place]) -> list[str]:
    """Users also write a pattern from where they stand, in full, or after `**/`.

    In the tree /srv/home, `./tmp`, `home/tmp` and `/srv/home/tmp` all come to `/tmp`.
    """
    spellings = {posixpath.normpath(text) for root in roots for text in (root.name, root.address)}
    spellings |= {root.canonical() for root in roots}
    found = []
    for given in map(with_slashes, patterns):
        pattern = posixpath.normpath(given)
        found += (
            [f"/{pattern}"] if given.startswith("./") else [pattern, pattern.removeprefix("**/")]
        )
        full = absolute(pattern) if WINDOWS and ":" in pattern else pattern  # As in C:tmp
        found += [
            full[len(top) :] for top in spellings if folded(full).startswith(folded(f"{top}/"))
        ]
    return list(dict.fromkeys(found))


def excluder(patterns: Iterable[str | bytes]) -> Callable[[str | bytes], object]:
    """A pattern matches a whole relative path, or its last name unless it begins with a slash."""
    globs = [_composed(pattern).rstrip("/") for pattern in patterns]
    flags = re.IGNORECASE if WINDOWS else re.NOFLAG
    by_path, by_name = (
        re.compile("|".join(map(fnmatch.translate, chosen)) or "(?!)", flags).match
        for chosen in ([glob.lstrip("/") for glob in globs], [g for g in globs if g[:1] != "/"])
    )
    return lambda path: by_path(text := _composed(path)) or by_name(text, text.rfind("/") + 1)


def _composed(name: str | bytes) -> str:
    """macOS spells é as an e and an accent, and keyboards as one letter."""
    return unicodedata.normalize("NFC", decoded(name) if isinstance(name, bytes) else name)
