from collections.abc import Iterable, Iterator
from pathlib import Path

from fecstream.cli import ends, frames, live, options, ranges
from fecstream.cli.connection import Connection, with_connection
from fecstream.cli.console import Exit, say, show_json
from fecstream.cli.options import flag, switch
from fecstream.file_names import folded
from fecstream.interface import Chunk
from fecstream.storage.places import is_url
from fecstream_codecs.base.errors import FecError, UncorrectableError, printable
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.formats.portions import Portion


def _log_name(path: str | None) -> str | None:
    return ends.output_name(path) and path


@with_connection
def decode(
    connection: Connection,
    paths: options.Inputs = None,
    output: options.Output = None,
    raw: options.Raw = False,
    pipeline: str | None = flag("--pipeline -p PIPELINE", "With --raw: what encoded IN."),
    length: int | None = flag(
        "--length N", "With --raw: trim padding down to N bytes.", parser=options.size
    ),
    soft: str | None = flag(
        "--soft FORMAT",
        "With --raw: IN holds a value for each bit. int8, int16 and float32 are positive "
        "for a 0, uint8 is 0 for a sure 0, and bits is 0 or 1.",
    ),
    invert: bool = switch("--invert", "With --raw: IN has 0 and 1 the other way round."),
    frame_log: str | None = flag(
        "--frame-log FILE",
        "With a sync stage: write each frame's verdict as JSON.",
        callback=_log_name,
    ),
    flush_after: float | None = flag(
        "--flush-after TIME",
        "With a sync stage: keep no whole frame of a live input waiting longer than this, "
        "such as 50ms.",
        parser=options.seconds,
    ),
    span: str | None = flag(
        "--range START:END",
        "Only the data from byte START up to END; either may be left out. "
        "It goes to standard output unless -o says otherwise.",
    ),
    salvage: bool = switch("--salvage", "Keep what survives, with zeros for what is lost."),
    padded: options.Padded = False,
    force: options.Force = False,
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Correct each IN and write the original data.

    It goes to IN without its .fec, unless -o says otherwise. With --raw and a pipeline that has a
    sync stage, such as ccsds-tm, IN is a demodulator's output, and the good frames are written.
    """
    if length is not None and not raw:
        raise FecError("--length is for --raw; a container knows its own length")
    if invert and not raw:
        raise FecError("--invert is for --raw")
    if padded and raw:
        raise FecError("--padded is for containers; with --raw, --length trims padding")
    if span is not None and (raw or salvage):
        raise FecError("--range is for containers, and goes with neither --raw nor --salvage")
    wanted = None if span is None else ranges.parse(span)
    output = ends.STANDARD if wanted and output is None else output
    warns = ends.leaves_room_for_warnings(paths, output, as_json)
    if warns and not raw:
        options.warn_unused("--pipeline", pipeline, "without --raw; a container names its own")

    def default_output(path: str) -> str:
        _refuse_sidecar(path, raw)
        return _without_suffix(path)

    def decode_one(path: str, target: str) -> Exit:
        _refuse_sidecar(path, raw)
        # JSON on standard error must be all that is there.
        speaks, name = not (as_json and target == ends.STANDARD), ends.shown(path)
        notices = _LiveNotices(name, salvage)
        if wanted:
            report = ranges.write(codec, path, wanted, target, padded, force)
        else:
            with ends.reading(path, quiet, forgiving=not raw, steady=False) as source:
                report = write(path, source, target, notices if speaks else None)
        if as_json:
            show_json({"path": path, **report.to_dict()}, stdout_taken=not speaks)
        noteworthy = receives or report.status != "clean"
        if speaks and (report.lost or report.caveats or (noteworthy and not quiet)):
            advice = frames.advice(report, pipeline) if raw and pipeline and report.lost else ""
            advice = advice or _advice(report, goes_on or notices.given or bool(wanted))
            say(f"{name}: {report.summary()}{advice}")
        return Exit.LOST if report.lost else Exit.RIGHT

    def warm_up() -> None:
        if not connection.server:
            live.warm_up(codec, "live", decoding=True)

    def write(
        path: str, source: ends.CommandInput, target: str, notices: _LiveNotices | None
    ) -> Report:
        values = frames.inverted(source.chunks, soft) if invert else source.chunks
        chunks: Iterable[Chunk] = values
        if source.is_live and not raw:
            chunks = live.flushed_when_quiet(source.chunks, warm_up)
            chunks = notices.until_the_end(chunks) if notices else chunks
        if receives and flush_after is not None:
            unused = warns and not source.is_live
            options.warn_unused("--flush-after", unused, f"on {source.name}, which is not live")
            chunks = live.flushed_after(values, flush_after) if source.is_live else chunks
        stream = codec.decode_stream(
            chunks, pipeline, raw=raw, salvage=goes_on, soft=soft, padded=padded, request_id=path
        )
        portions, report = stream.portions, stream.report
        if length is not None:
            portions = _trimmed(portions, length, report)
        if source.is_live and notices and not raw:
            portions = notices.telling_losses(portions, report)
        if salvage and not raw and ends.is_pipe(target):
            portions = _from_a_late_start(portions, report)
        try:
            if receives:
                frames.write(stream, target, frame_log, source, force, quiet, salvage)
            else:
                ends.write(target, portions, source, force)
        except UncorrectableError as error:
            return error.report
        return report

    with connection.codec(threads, warns) as codec:
        server = codec if connection.server else None
        receives = bool(raw and pipeline and frames.is_receiver(pipeline, server))
        goes_on = salvage or receives
        if warns and not receives:
            options.warn_unused("--flush-after", flush_after is not None, "without a sync stage")
        if receives and length is not None:
            raise FecError("--length does not go with a sync stage, whose output is whole frames")
        if frame_log and not receives:
            raise FecError(
                "--frame-log needs --raw and a pipeline with a sync stage, such as ccsds-tm"
            )
        if frame_log and len(paths or ()) > 1:
            raise FecError("--frame-log is for one input")
        raise ends.for_each(paths, output, default_output, decode_one, gaps=goes_on)


def _refuse_sidecar(path: str, raw: bool) -> None:
    if path.endswith(".parity") and not raw:
        problem = "is a sidecar, which holds no data; `repair` uses it"
        raise ends.FileError(f"{printable(path)} {problem}")


def _advice(report: Report, knows_salvage: bool) -> str:
    good = report.groups["clean"] + report.groups["repaired"]
    if report.truncated and report.loses_place and good and not report.groups["lost"]:
        # Such as a live stream that was interrupted.
        advice = "; a stream lacks its end, but each group that came matches its digest"
        return advice if knows_salvage else f"{advice}, and --salvage keeps them"
    return "; --salvage keeps the rest" if report.lost and not knows_salvage else ""


def _without_suffix(path: str) -> str:
    if not (is_url(path) or path == ends.STANDARD):
        Path(path).stat()  # That it is absent says more than that its name is odd.
    if path != ends.STANDARD and not folded(path).endswith(ends.SUFFIX):
        problem = f"does not end in {ends.SUFFIX}; name the output with -o"
        raise ends.FileError(f"{printable(path)} {problem}")
    return path if path == ends.STANDARD else path[: -len(ends.SUFFIX)]


class _LiveNotices:
    """A live stream may never end, so its losses cannot wait for the summary."""

    def __init__(self, name: str, salvage: bool) -> None:
        self._name, self._salvage = name, salvage
        self._ended = False
        self.given = False

    def until_the_end(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Once the input has ended, the summary is about to say it all."""
        yield from chunks
        self._ended = True

    def telling_losses(self, portions: Iterable[Portion], report: Report) -> Iterator[Portion]:
        told = None
        for portion in portions:
            latest = report.lost_ranges[-1:]
            is_news = told is None or (self._salvage and latest != told)
            if report.lost and is_news and not self._ended:
                told, what, self.given = latest, "data", True
                for start, end in latest:
                    what = f"bytes [{start}, {'the end' if end == UNKNOWN_END else end})"
                if not self._salvage:
                    advice = "the output stops here, and --salvage would go on"
                    say(f"{self._name}: lost {what}; {advice}")
                elif latest and not report.loses_place:
                    say(f"{self._name}: lost {what}; going on")
            yield portion


def _from_a_late_start(portions: Iterable[Portion], report: Report) -> Iterator[Portion]:
    """Whoever joins a stream late has no use for zeros in place of all that went before."""
    gap, rest = 0, iter(portions)
    for portion in rest:
        gap += portion.gap
        if len(portion.data):
            yield Portion(portion.data, 0 if report.frames["missing"] else gap)
            yield from rest
            return
    yield Portion(gap=0 if report.frames["missing"] else gap)


def _trimmed(portions: Iterable[Portion], length: int, report: Report) -> Iterator[Portion]:
    wanted = length
    for portion in portions:
        yield Portion(portion.data[:wanted])
        wanted = max(0, wanted - len(portion.data))
    if wanted and not report.lost:
        report.truncated = True
        report.lose(length - wanted, length)
        raise UncorrectableError(report)
