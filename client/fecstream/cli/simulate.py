import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter

from fecstream.cli import options
from fecstream.cli.console import show, show_json
from fecstream.cli.options import flag, switch
from fecstream_codecs.base import syntax
from fecstream_codecs.base.errors import printable

if TYPE_CHECKING:
    from fecstream_codecs.analysis.simulation.experiment import Point

_COLUMNS = "  {:<{width}}{arq}  {:>11}  {:>9}  {:>12}  {:<30}  {:<8}  {}"
_ARQ_COLUMNS = "  {:>10}  {:>8}"
_HEADS = (
    "words",
    "errors",
    "miscorrected",
    "word error rate (95%)",
    "theory",
    "bit error rate (95%)",
)


def simulate(
    pipelines: Annotated[
        list[str], Argument(metavar="PIPELINE...", help="One to measure, or several to compare.")
    ],
    channels: list[str] = flag(
        "--channel -c CHANNEL...",
        "As for corrupt. One value may be a range: awgn(2:6:0.5), bsc(1e-3:1e-1:x2).",
        ...,
    ),
    words: int | None = flag(
        "--words N", "The most words at each point; by default up to 256 MiB.", min=1
    ),
    errors: int = flag(
        "--errors N", "End a point at so many word errors; 0 never does.", 200, min=0
    ),
    seed: int = flag("--seed", "The same seed gives the same results.", 0, min=0),
    container: bool = switch("--container", "Send whole containers, as is always done with slips."),
    retransmit: int | None = flag(
        "--retransmit N", "Send a word that fails up to N more times, and show the throughput."
    ),
    plot: str | None = flag("--plot FILE", "Draw the curves in a .png, .svg or .pdf."),
    force: bool = switch("--force -f", "Overwrite the plot."),
    threads: options.Threads = 0,
    quiet: options.Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Measure word and bit error rates, with the real encoders and decoders."""
    from fecstream import choosing, plots
    from fecstream_codecs.analysis.channels import EFFECTS
    from fecstream_codecs.analysis.simulation.experiment import MAX_RETRANSMIT, Experiment, sweep

    # Several channels may follow one --channel, and no stage has a channel's name.
    strays = [text for text in pipelines if syntax.parse(text)[0].name.text in EFFECTS]
    channels, pipelines = channels + strays, [text for text in pipelines if text not in strays]
    if not pipelines:
        raise BadParameter("name a PIPELINE as well as the channels")
    swept = (channel for text in channels for channel in sweep(text))
    width = max(len(printable(channel)) for channel in ("channel", *swept))
    if not 0 <= (retransmit or 0) <= MAX_RETRANSMIT:
        raise BadParameter(f"--retransmit must be from 0 to {MAX_RETRANSMIT:,}")
    experiment = Experiment(words, errors, seed, container, threads, retransmit or 0)
    done: list[Point] = []
    with contextlib.ExitStack() as stack:
        progress, wipe = stack.enter_context(_progress(quiet))
        points = choosing.measured(pipelines, channels, experiment, progress)
        draw = None if plot is None else stack.enter_context(plots.picture(plot, force))
        for point in points:
            wipe()
            if as_json:
                show_json(point.to_dict())
            else:
                _show_row(point, done[-1] if done else None, width, retransmit is not None)
            done.append(point)
        if draw:
            draw(done)


def _show_row(point: "Point", previous: "Point | None", width: int, arq: bool) -> None:
    if not previous or (previous.pipeline, previous.container) != (point.pipeline, point.container):
        mode = "in containers" if point.container else "raw"
        title = f"{printable(point.pipeline)}: rate {point.rate:.4g}, {mode}"
        show(("\n" if previous else "") + f"{title}, {point.word_bits:,} data bits a word")
        heads = _ARQ_COLUMNS.format("throughput", "attempts") * arq
        show(_COLUMNS.format("channel", *_HEADS, width=width, arq=heads))
    counts = (f"{count:,}" for count in (point.words, point.word_errors, point.miscorrections))
    fer, ber = _rate(point.fer, *point.fer_interval), _rate(point.ber, *point.ber_interval)
    theory = "-" if point.theory is None else f"{point.theory:.2e}"
    more = _ARQ_COLUMNS.format(f"{point.throughput:.4f}", f"{point.attempts:.3f}") * arq
    cells = printable(point.channel), *counts, fer, theory, ber
    show(_COLUMNS.format(*cells, width=width, arq=more))


def _rate(value: float, low: float, high: float) -> str:
    return f"{value:.2e} [{low:.2e}, {high:.2e}]" if value else f"below {high:.2e} (upper bound)"


@contextlib.contextmanager
def _progress(
    quiet: bool,
) -> Iterator[tuple[Callable[[str, str, float], None] | None, Callable[[], None]]]:
    """A function that moves a bar on a terminal, and one that clears it away for a result."""
    if quiet or not sys.stderr.isatty():
        yield None, lambda: None
        return
    from rich import progress as rich
    from rich.console import Console

    columns = rich.TextColumn("{task.description}", markup=False), rich.BarColumn()
    bar = rich.Progress(
        *columns,
        rich.TaskProgressColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=1)

    def advance(pipeline: str, channel: str, share: float) -> None:
        bar.update(task, description=printable(f"{pipeline[:40]} on {channel}"), completed=share)
        bar.start()

    try:
        yield advance, bar.stop
    finally:
        bar.stop()
