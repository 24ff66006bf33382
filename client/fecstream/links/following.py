"""Which sender to listen to. Messages may mix, but two streams of bytes must not."""

from collections import deque
from collections.abc import Callable

from fecstream.links.notices import Notice
from fecstream_codecs.formats.packets.assembly import Delivery
from fecstream_codecs.formats.packets.encoder import HEARTBEAT
from fecstream_codecs.formats.packets.layout import Label

_SILENCE = 2.4 * HEARTBEAT
_MOST_WAITING, _COST_OF_ONE = 64 * 1024 * 1024, 400


def size_of(delivery: Delivery) -> int:
    """About what it takes in memory."""
    return sum(map(len, delivery.parts)) + _COST_OF_ONE * (1 + len(delivery.parts))


class Follower:
    """Stays with a sender for as long as it is heard. What others send waits for a moment, so that
    nothing is missed if it turns out to be the same sender, restarted.
    """

    def __init__(self, heard: Callable[[Label], float | None]) -> None:
        self._heard = heard
        self._current: Label | None = None
        self._ended = False
        self._waiting: deque[tuple[float, Delivery]] = deque()
        self._held = 0
        self._rival = Notice(60)

    def choose(self, deliveries: list[Delivery], now: float) -> list[Delivery]:
        chosen = []
        for delivery in deliveries:
            current, label = self._current or delivery.label, delivery.label
            if label == current or not (label.byte_stream or current.byte_stream):
                self._current, self._ended = label, delivery.ended
                chosen.append(delivery)
            else:
                self._waiting.append((now, delivery))
                self._held += size_of(delivery)
        return chosen + self._reconsider(now) if self._waiting else chosen

    def _reconsider(self, now: float) -> list[Delivery]:
        assert self._current is not None
        rival = self._waiting[-1][1].label
        heard, rival_heard = self._heard(self._current), self._heard(rival)
        gone = self._ended or heard is None or heard <= min(now - _SILENCE, rival_heard or 0)
        if gone:
            chosen = [delivery for _, delivery in self._waiting if delivery.label == rival]
            self._current, self._ended, self._held = rival, chosen[-1].ended, 0
            self._waiting.clear()
            return chosen
        assert heard is not None
        while self._waiting and (
            self._held > _MOST_WAITING or self._waiting[0][0] < heard - _SILENCE
        ):
            self._held -= size_of(self._waiting.popleft()[1])
            self._rival.say("another sender is sending here too; staying with the first")
        return []
