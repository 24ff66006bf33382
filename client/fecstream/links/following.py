"""Which sender to listen to. Messages may mix, but two streams of bytes must not."""

from collections import deque
from collections.abc import Callable

from fecstream.links.notices import Notice
from fecstream_codecs.formats.packets.api import HEARTBEAT, Delivery, Label

_SILENCE = 2.4 * HEARTBEAT
_MOST_WAITING, _COST_OF_ONE = 64 * 1024 * 1024, 400


def size_of(delivery: Delivery) -> int:
    """About what it takes in memory."""
    return sum(map(len, delivery.parts)) + _COST_OF_ONE * (1 + len(delivery.parts))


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

    def choose(self, deliveries: list[Delivery], now: float) -> list[Delivery]:
        chosen = []
        for delivery in deliveries:
            current, label = self._current or delivery.label, delivery.label
            if label == current or not (label.byte_stream or current.byte_stream):
                self._current = label
                if not (delivery.ended and not label.byte_stream and self._others_live(now)):
                    chosen.append(delivery)
            else:
                self._waiting.append((now, delivery))
                self._held += size_of(delivery)
        return chosen + self._reconsider(now) if self._waiting else chosen

    def last(self, deliveries: list[Delivery]) -> list[Delivery]:
        """When nothing more will come, it is too late to change."""
        if (current := self._current) is None:
            current = deliveries[0].label if deliveries else None
        mixing = current is not None and not current.byte_stream
        return [d for d in deliveries if d.label == current or (mixing and not d.label.byte_stream)]

    def _others_live(self, now: float) -> bool:
        senders = self._senders().items()
        return any(not label.byte_stream and now - heard < _SILENCE for label, heard in senders)

    def _reconsider(self, now: float) -> list[Delivery]:
        assert self._current is not None
        (arrived, latest), senders = self._waiting[-1], self._senders()
        rival, heard = latest.label, senders.get(self._current)
        if heard is None or heard <= min(now - _SILENCE, senders.get(rival, arrived)):
            chosen = [delivery for _, delivery in self._waiting if delivery.label == rival]
            self._current, self._held = rival, 0
            self._waiting.clear()
            return chosen
        stale = heard - _SILENCE
        while self._waiting and (self._held > _MOST_WAITING or self._waiting[0][0] < stale):
            _, dropped = self._waiting.popleft()
            self._held -= size_of(dropped)
            if dropped.parts:
                self._rival.say(
                    "two senders are sending here; keeping to the one whose data came first, "
                    "and dropping the other's"
                )
        return []
