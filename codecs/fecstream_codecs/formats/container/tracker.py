"""Picking out the groups of a stream whose layout is known, without decoding them."""

import math
from collections.abc import Iterable, Iterator

from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.formats.container.assembler import Assembler, FoundGroup
from fecstream_codecs.formats.container.labels import Run
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.scanner import FrameScanner
from fecstream_codecs.formats.container.window import View, Window


def track_groups(
    layout: Layout, chunks: Iterable[Buffer], start: int = 0
) -> Iterator[tuple[FoundGroup, View]]:
    """Each group that shows a label, in order. The chunks begin at `start`, and are not reused."""
    window, scanner, assembler = Window(), FrameScanner(layout, start), Assembler(layout)
    window.view = View(window.view.data, start)
    chunks, last_marker_end, ended = iter(chunks), start, False
    while not ended:
        if (chunk := next(chunks, None)) is None:
            ended = True
        else:
            window.append(as_bytes(chunk))
        view = window.view
        while (runs := _step(scanner, view, ended)) is not None:
            for run in runs:
                assembler.add(run, floor=last_marker_end)
                last_marker_end = int(run.positions[-1]) + len(layout.marker)
            assembler.expire(scanner.position)
        if ended:
            assembler.close_through(math.inf)
        while assembler.closed and (ended or assembler.closed[0].end <= view.end):
            group = assembler.closed.popleft()
            yield group, view.clipped(group.floor, group.end)
        if assembler.sealed and not assembler.closed:
            return
        floors = [group.floor for group in (*assembler.closed, *assembler.open.values())]
        behind = max(last_marker_end - len(layout.marker), scanner.position - assembler.reach)
        window.forget_before(min([behind, *floors]))


def _step(scanner: FrameScanner, view: View, ended: bool) -> list[Run] | None:
    return scanner.follow(view, ended) if scanner.in_step else scanner.crawl(view, view.end, ended)
