"""What passes from one stage's decoder to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fecstream_codecs.buffers import EMPTY, Bytes


@dataclass(frozen=True)
class Received:
    """Data, and what is known about it."""

    data: Bytes
    erasures: Bytes | None = None
    """As long as `data`. A set bit says that the same bit of `data` cannot be trusted."""
    hinted: bool = False
    """Whether the erasures only come from a failed check, so most of those bits may be right."""

    @staticmethod
    def nothing() -> "Received":
        return Received(EMPTY)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, part: slice) -> "Received":
        return self.map(lambda array: array[part])

    def reshape(self, *shape: int) -> "Received":
        return self.map(lambda array: array.reshape(shape))

    def map(self, move: Callable[[Bytes], Bytes]) -> "Received":
        """Rearrange the data, and the knowledge with it."""
        erasures = None if self.erasures is None else move(self.erasures)
        return Received(move(self.data), erasures, self.hinted)

    @staticmethod
    def concatenate(parts: Sequence["Received"], data: Bytes | None = None) -> "Received":
        """Join parts end to end. Pass `data` if theirs already lies joined in one array."""
        if len(parts) == 1 and data is None:
            return parts[0]
        if data is None:
            data = np.concatenate([part.data for part in parts])
        flagged = [part for part in parts if part.erasures is not None]
        if not flagged:
            return Received(data)
        erasures = [np.zeros_like(p.data) if p.erasures is None else p.erasures for p in parts]
        return Received(data, np.concatenate(erasures, axis=None), all(p.hinted for p in flagged))
