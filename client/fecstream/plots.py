"""Error-rate curves as a picture. This is the only module that needs matplotlib."""

import contextlib
import io
import os
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fecstream import files
from fecstream_codecs.analysis.probability import Floats
from fecstream_codecs.analysis.simulation.curves import Axis
from fecstream_codecs.analysis.simulation.experiment import Point
from fecstream_codecs.base.errors import FecError, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("png", "svg", "pdf")
_MARKERS, _BELOW = "osDP^X*", "v"
_LIMIT: dict[str, Any] = {"linestyle": ":", "linewidth": 1.5}


@contextlib.contextmanager
def picture(
    path: str | os.PathLike[str], overwrite: bool
) -> Iterator[Callable[[Sequence[Point]], None]]:
    """Yields a function that draws. Whatever can go wrong with the file does so beforehand."""
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise FecError(f"{printable(str(path))}: a plot's name must end in .png, .svg or .pdf")
    try:
        import matplotlib
    except ImportError:
        raise FecError("plots need matplotlib; install fecstream[plot]") from None
    # Names are text, whatever dollar signs they hold.
    with (
        files.whole_output(Path(path), overwrite) as file,
        matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}),
    ):
        yield lambda points: files.write_all(file, _drawn(points, kind))


def _drawn(points: Sequence[Point], kind: str) -> bytes:
    from matplotlib.figure import Figure

    panels = 3 if any(point.retransmit for point in points) else 2
    figure = Figure(figsize=(5.5 * panels, 5.4), layout="constrained")
    words, bits, *throughput = figure.subplots(1, panels, sharex=True)
    axis = Axis(list(dict.fromkeys(point.channel for point in points)))
    names = dict.fromkeys(point.pipeline for point in points)
    for index, name in enumerate(names):
        curve = [point for point in points if point.pipeline == name]
        _draw_pipeline(words, bits, axis, curve, index)
        for axes in throughput:
            measured = sorted((axis.places[point.channel], point.throughput) for point in curve)
            axes.plot(*zip(*measured, strict=True), **_style(index), lw=0.5 * axis.is_numeric)
            axes.set(ylim=(0, 1))
            _label(axes, axis, "Throughput")
    bits.plot(*axis.uncoded(), color="black", **_uncoded_style(axis))
    word_rates, bit_rates = _measures(points)
    _frame(words, axis, "Word error rate", word_rates)
    _frame(bits, axis, "Bit error rate", bit_rates)

    key: dict[str, dict[str, Any]] = {"uncoded": _uncoded_style(axis)}
    if any(point.theory is not None for point in points):
        key["theory"] = {"linewidth": 1}
    if any(axis.shannon_limit(point.rate) is not None for point in points):
        key["Shannon limit"] = _LIMIT
    if any(not point.bit_errors for point in points):
        key["no errors: upper bound"] = {"marker": _BELOW, "linestyle": ""}
    for label, style in key.items():
        words.plot([], [], color="black", label=label, **style)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("Measured, with 95% intervals", fontsize="medium")
    figure.savefig(stored := io.BytesIO(), format=kind, dpi=120)
    return stored.getvalue()


def _draw_pipeline(words: "Axes", bits: "Axes", axis: Axis, curve: list[Point], index: int) -> None:
    style, first = _style(index), curve[0]
    colour = style["color"]
    curve = sorted(curve, key=lambda point: axis.places[point.channel])
    has_theory = first.theory is not None and axis.is_numeric
    along = np.array([axis.places[point.channel] for point in curve])
    for axes, (rates, lows, highs) in zip((words, bits), _measures(curve), strict=True):
        seen, joined = rates > 0, axis.is_numeric and not (has_theory and axes is words)
        axes.plot(along[seen], rates[seen], **style, linewidth=0.5 * joined)
        axes.vlines(along[seen], lows[seen], highs[seen], color=colour, linewidth=1)
        axes.plot(along[~seen], highs[~seen], color=colour, marker=_BELOW, linestyle="")
        if (limit := axis.shannon_limit(first.rate)) is not None:
            axes.axvline(limit, color=colour, **_LIMIT)
    label = textwrap.shorten(printable(first.pipeline).replace(";", "; "), 60, placeholder="…")
    words.plot([], [], label=label.replace("; ", ";"), linestyle="", **style)
    words.plot(
        *axis.uncoded_words(first.word_bits), color=colour, alpha=0.6, **_uncoded_style(axis)
    )
    if has_theory:
        words.plot(*axis.theory(first.pipeline, first.retransmit), color=colour, linewidth=1)
    elif not axis.is_numeric:
        words.plot(along, [p.theory or np.nan for p in curve], "_", color=colour, markersize=24)


def _style(index: int) -> dict[str, Any]:
    return {"color": f"C{index % 10}", "marker": _MARKERS[index % len(_MARKERS)], "ms": 4}


def _uncoded_style(axis: Axis) -> dict[str, Any]:
    return {"ls": "--", "lw": 1} if axis.is_numeric else {"ls": "", "marker": "x"}


def _measures(points: Sequence[Point]) -> Floats:
    """For words and then for bits: the rates, and the low and high ends of their intervals."""
    rows = [((p.fer, *p.fer_interval), (p.ber, *p.ber_interval)) for p in points]
    return np.array(rows).transpose(1, 2, 0)


def _frame(axes: "Axes", axis: Axis, name: str, measures: Floats) -> None:
    axes.set_yscale("log")
    axes.set_ylim(min(low if rate else high for rate, low, high in measures.T) / 3, 1.5)
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter="")
    _label(axes, axis, name)


def _label(axes: "Axes", axis: Axis, name: str) -> None:
    if axis.is_logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
    if not axis.is_numeric:
        labels = [textwrap.fill(printable(channel), 24) for channel in axis.places]
        axes.set_xticks(list(axis.places.values()), labels, rotation=20, ha="right")
        axes.set_xlim(-0.5, len(labels) - 0.5)
    axes.set(xlabel=printable(axis.name), ylabel=name)
    axes.grid(alpha=0.3)
