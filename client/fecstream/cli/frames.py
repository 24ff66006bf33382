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
from fecstream_codecs.base.buffers import EMPTY, Buffer, as_bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.reception import describe_reception
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.receiver.frames import Frame
from fecstream_codecs.pipeline.listing import RECEIVING

_SIGN_OF_FLOAT = np.array([0, 0, 0, 0x80], np.uint8)
# The share of a code's words that fails if the input is not made of them; golay(24,12) has 43%.
_HOPELESS = 1 / 3
_FIRST_WORDS = 64
_RECEIVER_FOR = {
    "ccsds": "ccsds-tm(depth=5)",
    "ccsds-rs": "ccsds-tm(conv=false)",
    "dvb-rs": "dvb-ts",
    "dvb-s": "dvb-ts",
    "voyager": "voyager-tm",
}


def is_receiver(pipeline: str, server: Codec | None) -> bool:
    """A server's operator may have given the pipeline a name."""
    names = [call.name.text for call in syntax.parse(pipeline)]
    if server and len(names) == 1:
        named = (preset for preset in server.list_codes().presets if preset.name == names[0])
        names += [call.name.text for preset in named for call in syntax.parse(preset.pipeline)]
    return not RECEIVING.isdisjoint(names)


def inverted(chunks: Iterable[Buffer], soft: str | None) -> Iterator[Buffer]:
    """With 0 and 1 the other way round."""
    done, odd = 0, EMPTY
    for data in map(as_bytes, chunks):
        if soft == "float32":
            yield data ^ np.tile(np.roll(_SIGN_OF_FLOAT, -done), len(data) // 4 + 1)[: len(data)]
        elif soft == "int16":
            data = np.append(odd, data)
            data, odd = np.split(data, [len(data) // 2 * 2])
            yield (-np.maximum(data.view("<i2"), -32767)).astype("<i2")
        elif soft == "int8":
            yield -np.maximum(data.view(np.int8), -127)
        elif soft == "uint8":
            yield -np.maximum(data, 1)  # About 128, which stays unknown.
        else:
            yield np.where(data > 1, data, data ^ 1) if soft == "bits" else ~data
        done += len(data)
    if len(odd):
        yield odd


def write(
    stream: Stream,
    output: str,
    log: str | None,
    source: ends.CommandInput,
    force: bool,
    quiet: bool,
    salvage: bool,
) -> None:
    """Each good frame goes out as it comes, and stays there whatever happens later.

    With `salvage`, so does each lost one in which some codewords decoded.
    """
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
                kept = [frame.data or frame.salvaged * salvage for frame in frames]
                yield Portion(b"".join(kept))
                if verdicts:
                    files.write_all(verdicts, "".join(map(_verdict, frames, kept)).encode())
                for frame in frames:
                    if frame.status == "lost" and not quiet:
                        say(f"{source.name}: {_failure(frame, salvage)}")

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


def _failure(frame: Frame, salvage: bool) -> str:
    failure = f"the frame at symbol {frame.offset:,} failed"
    if not frame.salvaged:
        return failure
    bits = 8 * len(frame.erasures)
    rest = f"{bits - int.from_bytes(frame.erasures).bit_count():,} of its {bits:,} bits"
    return f"{failure}; " + (f"kept {rest}" if salvage else f"--salvage keeps {rest}")


def _verdict(frame: Frame, written: bytes) -> str:
    facts = {name: value for name, value in frame._asdict().items() if name != "data"}
    facts |= {"size": len(written), "checked": frame.checked}
    if written and not frame.data:
        edges = np.diff(np.unpackbits(as_bytes(frame.erasures)), prepend=0, append=0)
        facts["lost_bits"] = np.flatnonzero(edges).reshape(-1, 2).tolist()
    return json.dumps(facts) + "\n"


def _fails_throughout(report: Report) -> bool:
    tallies = report.codes.values()
    hopeless = any(t.uncorrectable_blocks > max(1, _HOPELESS * t.blocks) for t in tallies)
    return hopeless and any(start < _FIRST_WORDS for start, _ in report.lost_ranges[:1])


def advice(report: Report, pipeline: str) -> str:
    """For raw input of which so much failed that the pipeline is more likely wrong than weak."""
    calls = syntax.parse(pipeline)
    if counts := report.reception:
        values = {value.text for call in calls for _, value in call.arguments}
        is_short = "ccsds" in values or (calls[0].name.text == "ccsds-tm" and "long" not in values)
        if is_short and counts["lost"] and not (counts["clean"] or counts["repaired"]):
            return "; or the randomiser may be the long one, as in ccsds-tm(scramble=long)"
    elif _fails_throughout(report):
        receiver = _RECEIVER_FOR.get(calls[0].name.text, "a pipeline with a sync stage")
        return (
            "; this pipeline needs its input to start with the first bit of a codeword, "
            f"so for a radio capture use {receiver}"
        )
    return ""
