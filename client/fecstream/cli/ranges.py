"""`decode --range`."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from fecstream.cli import ends
from fecstream.interface import Codec, up_to
from fecstream.storage.places import place
from fecstream.storage.places.sources import Source
from fecstream_codecs.base import quantities
from fecstream_codecs.base.contents import RangeError
from fecstream_codecs.base.errors import FecError, FormatError, UncorrectableError, printable
from fecstream_codecs.base.report import Range, Report


def parse(text: str) -> Range:
    with contextlib.suppress(ValueError):
        start, end = text.split(":")
        return up_to(quantities.integer(start or "0"), quantities.integer(end) if end else None)
    raise FecError(f"--range takes START:END, such as 6MiB:9MiB or 100:, not '{printable(text)}'")


def write(codec: Codec, path: str, wanted: Range, target: str, padded: bool, force: bool) -> Report:
    name = ends.shown(path)
    with _opened(path) as source:
        stream = codec.decode_range(
            lambda start, end: source.read(start, end - start),
            source.size,
            *wanted,
            padded=padded,
            request_id=path,
        )
        try:
            ends.write(target, stream.portions, ends.CommandInput(name, source.status), force)
        except UncorrectableError:
            pass  # The report says which bytes.
        except (FormatError, RangeError) as error:
            raise ends.FileError(f"{name}: {error}") from None
    return stream.report


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Source]:
    """A range may take several looks, so what can be read only once is stored first."""
    with contextlib.ExitStack() as stack:
        if ends.is_stream(path):
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "input")
            with ends.reading(path, quiet=True) as piped, copy.open("wb") as file:
                file.writelines(map(bytes, piped.chunks))
            path = str(copy)
        yield stack.enter_context(place(path).open())
