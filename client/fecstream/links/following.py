"""Which sender to listen to. Messages may mix, but two streams of bytes must not."""

from collections import deque
from collections.abc import Callable

from fecstream.links.notices import Notice
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.packets.api import HEARTBEAT, Delivery, Label

_SILENCE = 2.4 * HEARTBEAT
_MOST_WAITING, _COST_OF_ONE = 64 * 1024 * 1024, 400


def size_of(delivery: Delivery) -> int:
    """About what it takes in memory."""
    return sum(map(len, delivery.parts)) + _COST_OF_ONE * (1 + len(delivery.parts))


def _flow(label: Label) -> Label | None:
    """Each stream of bytes is a flow of its own, and all messages are one."""
    return label if label.byte_stream else None


class Follower:
    """Stays with a sender for as long as it is heard. What others send waits for a moment, so that
    nothing is missed if it turns out to be the same sender, restarted.
    """

    def __init__(self, senders: Callable[[], dict[Label, float]]) -> None:
        self._senders = senders
        self._current: Label | None = None
        self._waiting: deque[tuple[float, Delivery]] = deque()
        self._held = 0
        self._rival = Notice(60)
        self.dropped = Report()
        """What other senders sent, and was not passed on."""

    def choose(self, deliveries: list[Delivery], now: float) -> list[Delivery]:
        chosen = []
        for delivery in deliveries:
            if _flow(label := delivery.label) == _flow(self._current or label):
                self._current = label
                if not (delivery.ended and not label.byte_stream and self._others_live(now)):
                    chosen.append(delivery)
            else:
                self._waiting.append((now, delivery))
                self._held += size_of(delivery)
        return chosen + self._reconsider(now) if self._waiting else chosen

    def last(self, deliveries: list[Delivery]) -> list[Delivery]:
        """When nothing more will come, it is too late to change."""
        chosen = []
        for delivery in deliveries:
            self._current = self._current or delivery.label
            if _flow(delivery.label) == _flow(self._current):
                chosen.append(delivery)
            else:
                self._drop(delivery)
        while self._waiting:
            self._drop(self._waiting.popleft()[1])
        return chosen

    def _others_live(self, now: float) -> bool:
        senders = self._senders().items()
        return any(not label.byte_stream and now - heard < _SILENCE for label, heard in senders)

    def _reconsider(self, now: float) -> list[Delivery]:
        assert self._current is not None
        (arrived, latest), senders = self._waiting[-1], self._senders()
        heard = senders.get(self._current)
        if heard is None or heard <= min(now - _SILENCE, senders.get(latest.label, arrived)):
            return self._move_on({_flow(s) for s, time in senders.items() if time > now - _SILENCE})
        stale = heard - _SILENCE
        while self._waiting and (self._held > _MOST_WAITING or self._waiting[0][0] < stale):
            _, dropped = self._waiting.popleft()
            self._held -= size_of(dropped)
            self._drop(dropped)
        return []

    def _move_on(self, live: set[Label | None]) -> list[Delivery]:
        """Take the flows that wait in the order of their coming, up to the first that is live."""
        flows: dict[Label | None, list[Delivery]] = {}
        for _, delivery in self._waiting:
            flows.setdefault(_flow(delivery.label), []).append(delivery)
        chosen = []
        for flow in list(flows):
            chosen += flows.pop(flow)
            if flow in live:
                break
        self._current = chosen[-1].label
        self._waiting = deque(entry for entry in self._waiting if _flow(entry[1].label) in flows)
        self._held -= sum(map(size_of, chosen))
        return chosen

    def _drop(self, delivery: Delivery) -> None:
        if not delivery.parts:
            return
        if not self.dropped.lost:
            self.dropped.note("other_sender", delivery.position)
        size = sum(map(len, delivery.parts)) if delivery.label.byte_stream else len(delivery.parts)
        self.dropped.lose(delivery.position, delivery.position + size)
        self._rival.say(
            "two senders are sending here; keeping to the one whose data came first, "
            "and dropping the other's"
        )
