"""The page's table of clients: a row for each source, the worst first."""

import math
from collections import deque
from typing import Any, NamedTuple

from fecstream_server.monitoring.decoding import NEAR_MISS_MARGIN
from fecstream_server.monitoring.sources import LOAD_BUCKETS, SourceFigures, Sources
from fecstream_server.monitoring.table import Totals
from fecstream_server.settings import OTHER

_MINUTE = 60
_MOST_SHOWN, _MOST_WITH_LOSSES = 20, 200
_ONLY_A_LINK = SourceFigures({}, 0, 0, 0, 0, None)


class _Counts(NamedTuple):
    losses: float = 0
    corrected: float = 0
    blocks: float = 0
    missing: float = 0
    arrived: float = 0


class _Row:
    def __init__(self) -> None:
        self._changes = deque([(-math.inf, _Counts())])
        """Those of the last minute, after the one before them."""
        self._when_last_seen: dict[str, float | None] = {}

    def update(
        self, now: float, figures: SourceFigures, packets: dict[str, float]
    ) -> dict[str, Any]:
        blocks, changes = figures.blocks, self._changes
        counts = _Counts(
            figures.losses,
            *(blocks.get("corrected", 0), sum(blocks.values())),
            *(packets.get("missing", 0), packets.get("intact", 0) + packets.get("late", 0)),
        )
        if is_active := counts != changes[-1][1]:
            changes.append((now, counts))
        while len(changes) > 1 and changes[1][0] <= now - _MINUTE:
            changes.popleft()
        rise = _Counts(*(a - b for a, b in zip(counts, changes[0][1], strict=True)))
        corrected = _share(rise.corrected, rise.blocks)
        if is_active:
            self._when_last_seen = {
                "last_seen": now,
                "last_margin": figures.margin,
                "last_corrected": corrected,
                "last_dropped": _share(rise.missing, rise.missing + rise.arrived),
            }
        return {
            "losses": rise.losses,
            "all_losses": counts.losses,
            "last_loss": figures.last_loss or None,
            "margin": _in_steps(figures.margin),
            "corrected": corrected,
            **self._when_last_seen,
        }


class SourceRows:
    """A client's packet links have no pipeline, so they share its row for `other`."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._rows: dict[tuple[str, ...], _Row] = {}

    def update(self, now: float, totals: Totals) -> list[dict[str, Any]]:
        links: dict[tuple[str, ...], dict[str, float]] = {
            (client, OTHER): figures.packets
            for client, figures in self._sources.by_client(totals).items()
            if figures.packets["intact"]
        }
        used = dict.fromkeys(links, _ONLY_A_LINK) | self._sources.by_source(totals)
        rows = [
            dict(zip(("client", "pipeline"), source, strict=True))
            | self._rows.setdefault(source, _Row()).update(now, figures, links.get(source, {}))
            for source, figures in used.items()
        ]
        rows.sort(key=_urgency)
        lost = [row for row in rows[_MOST_SHOWN:] if row["all_losses"]]
        return (rows[:_MOST_SHOWN] + lost)[:_MOST_WITH_LOSSES]


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _in_steps(margin: float | None) -> float | None:
    """As the histogram of loads would give it."""
    return None if margin is None else 1 - min(b for b in LOAD_BUCKETS if b >= 1 - margin)


def _urgency(row: dict[str, Any]) -> tuple[float, ...]:
    """Losing now, then nearly so, then those that ever lost, then by damage."""
    margin = 2 if row["margin"] is None else row["margin"]
    damage = row["corrected"] or row["last_dropped"] or 0
    return -row["losses"], min(margin, NEAR_MISS_MARGIN), -(row["last_loss"] or 0), margin, -damage
