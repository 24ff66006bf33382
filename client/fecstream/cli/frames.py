"""What `decode` does with a demodulator's output."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from io import FileIO
from pathlib import Path

import numpy as np

from fecstream import files
from fecstream.cli import ends
from fecstream.cli.console import say
from fecstream.interface import Codec, Stream
from fecstream.radio import by_portion
from fecstream.storage.places import is_url
from fecstream_codecs.base import syntax
from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.reception import describe_reception
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.receiver.frames import Frame
from fecstream_codecs.pipeline.listing import RECEIVING

_SIGN_OF_FLOAT = np.array([0, 0, 0, 0x80], np.uint8)


def is_receiver(pipeline: str, server: Codec | None) -> bool:
    """A server's operator may have given the pipeline a name."""
    names = [call.name.text for call in syntax.parse(pipeline)]
    if server and len(names) == 1:
        named = (preset for preset in server.list_codes().presets if preset.name == names[0])
        names += [call.name.text for preset in named for call in syntax.parse(preset.pipeline)]
    return not RECEIVING.isdisjoint(names)


def inverted(chunks: Iterable[Buffer], soft: str | None) -> Iterator[Buffer]:
    """With 0 and 1 the other way round."""
    done = 0
    for data in map(as_bytes, chunks):
        if soft == "float32":
            yield data ^ np.tile(np.roll(_SIGN_OF_FLOAT, -done), len(data) // 4 + 1)[: len(data)]
        elif soft == "int8":
            yield -np.maximum(data.view(np.int8), -127)
        elif soft == "uint8":
            yield -np.maximum(data, 1)  # About 128, which stays unknown.
        else:
            yield np.where(data > 1, data, data ^ 1) if soft == "bits" else ~data
        done += len(data)


def write(
    stream: Stream,
    output: str,
    log: str | None,
    source: ends.CommandInput,
    force: bool,
    quiet: bool,
) -> None:
    """Each good frame goes out as it comes, and stays there whatever happens later."""
    if log and (log == ends.STANDARD or is_url(log) or _is_same(log, output)):
        raise FecError("--frame-log needs a file of its own")
    for path in output, log:
        if path and _is_file(path) and Path(path).exists():
            if source.status and os.path.samestat(Path(path).stat(), source.status):
                raise FecError(f"{source.name} is both the input and the output")
            if not force:
                raise files.already_exists(path)
    found = iter(by_portion(stream))
    if force and any(path and Path(path).is_file() for path in (output, log)):
        # An old file stays until it is clear that the receiver runs.
        found = itertools.chain([next(found, [])], found)

    verdict_file = files.open_in_place(Path(log), force) if log else contextlib.nullcontext()
    with verdict_file as verdicts, _counting_when_stopped(stream, source, quiet):

        def portions() -> Iterator[Portion]:
            for frames in found:
                yield Portion(b"".join(frame.data for frame in frames))
                if verdicts:
                    files.write_all(verdicts, "".join(map(_verdict, frames)).encode())
                for frame in frames:
                    if frame.status == "lost" and not quiet:
                        say(f"{source.name}: the frame at symbol {frame.offset:,} failed")

        if _is_file(output):
            with FileIO(output, "w") as file:
                files.write_portions(file, portions(), sparse=False)
        else:
            ends.write(output, portions(), source, force)


@contextlib.contextmanager
def _counting_when_stopped(
    stream: Stream, source: ends.CommandInput, quiet: bool
) -> Iterator[None]:
    """Ctrl-C is how a live pass ends."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        if not quiet:
            say(f"{source.name}: stopped: {describe_reception(stream.report.reception)}")
        raise


def _is_file(path: str) -> bool:
    """Or will be, once it is written."""
    return not (ends.is_outlet(path) or is_url(path) or Path(path).is_dir())


def _is_same(log: str, output: str) -> bool:
    if output == ends.STANDARD:
        return ends.is_standard_output(log)
    return Path(log).resolve() == Path(output).resolve()


def _verdict(frame: Frame) -> str:
    facts = {name: value for name, value in frame._asdict().items() if name != "data"}
    return json.dumps({**facts, "size": len(frame.data)}) + "\n"
