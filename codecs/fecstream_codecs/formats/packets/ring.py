"""The data packets that a receiver keeps, as rows that Reed-Solomon can work on."""

import numpy as np

from fecstream_codecs.base.buffers import Bytes, aligned, round_up
from fecstream_codecs.formats.packets.layout import SYMBOL_HEAD, Batch
from fecstream_codecs.kernels import packets as kernels
from fecstream_codecs.kernels.packets import HEADER_SIZE, HOLDS, SYMBOL_SIZE
from fecstream_codecs.kernels.vector import LANES


class Ring:
    """The symbol of packet s is at the end of row s mod `capacity`, until a later one takes it."""

    def __init__(self) -> None:
        self._allocate(1, LANES)

    def _allocate(self, capacity: int, width: int) -> None:
        self.capacity, self.width = capacity, width
        self._rows, self._slots = aligned(capacity, width), np.full((2, capacity), -1, np.int64)
        # Single items come much faster from these than from arrays.
        self._bytes = self._rows.reshape(-1).data
        self._holds, self._sizes = self._slots[HOLDS].data, self._slots[SYMBOL_SIZE].data

    def make_room(self, floor: int, stop: int, packet_size: int, most: int) -> None:
        """For the packets in [floor, stop), of which there are at `most` so many."""
        if stop - floor <= self.capacity <= most and packet_size - HEADER_SIZE <= self.width:
            return
        rows, slots = self._rows, self._slots
        width = max(self.width, round_up(packet_size - HEADER_SIZE, LANES))
        self._allocate(min(most, max(self.capacity, 3 * (stop - floor) // 2)), width)
        old = np.flatnonzero(slots[HOLDS] >= floor)
        new = slots[HOLDS, old] % self.capacity
        self._slots[:, new] = slots[:, old]
        self._rows[new, : -rows.shape[1]] = 0
        self._rows[new, -rows.shape[1] :] = rows[old]

    def put(self, batch: Batch, start: int, stop: int, lowest: int) -> int:
        """Keep these packets, unless they are below `lowest`. Returns how many were new."""
        put = kernels.put_symbols.compiled
        return int(put(batch.data, batch.fields, start, stop, lowest, self._rows, self._slots))

    def __contains__(self, sequence: int) -> bool:
        return bool(self._holds[sequence % self.capacity] == sequence)

    def __getitem__(self, sequence: int) -> memoryview:
        """Its symbol, which is valid until the next `put`."""
        slot = sequence % self.capacity
        end = (slot + 1) * self.width
        return self._bytes[end - self._sizes[slot] : end]

    def run_from(self, first: int, most: int) -> int:
        """How many packets it holds in a row."""
        return int(kernels.count_present.compiled(self._slots, first, most))

    def present(self, start: int, stop: int) -> list[int]:
        holds = self._slots[HOLDS]
        return sorted(holds[(start <= holds) & (holds < stop)].tolist())

    def absent(self, start: int, stop: int) -> list[int]:
        wanted = np.arange(start, stop)
        return list(wanted[self._slots[HOLDS].take(wanted % self.capacity) != wanted].tolist())

    def gather(self, members: range, stripe: Bytes) -> None:
        span = members.start, members.stop, members.step
        kernels.gather_symbols(self._rows, self._slots, *span, stripe)

    def payloads(self, first: int, count: int) -> bytes:
        out = np.empty(count * self.width, np.uint8)
        size = kernels.join_payloads(self._rows, self._slots, first, count, SYMBOL_HEAD, out)
        return out[:size].tobytes()
