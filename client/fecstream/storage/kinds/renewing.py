"""Writing some shards of a set anew. One that cannot be written does not stop the others."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from io import FileIO
from typing import NamedTuple

from fecstream import files
from fecstream.storage.kinds.gathering import Gathering
from fecstream.storage.places import Place
from fecstream.storage.steps.acting import Abandoned, Pen
from fecstream_codecs.formats.shards.api import Stripe


class _OpenShard(NamedTuple):
    number: int
    out: FileIO | None
    stack: contextlib.ExitStack


class Renewal:
    """What is not committed by the time that it is closed is dropped."""

    def __init__(self, gathering: Gathering, pen: Pen) -> None:
        self._gathering, self._pen = gathering, pen
        self._open: dict[Place, _OpenShard] = {}
        self.begun: dict[Place, int] = {}
        self.failures: dict[Place, OSError] = {}

    def begin(self, place: Place, number: int) -> None:
        pen, self.begun[place] = self._pen, number
        if folder := pen.intent.output:
            pen = Pen(replace(pen.intent, output=folder.child(place.basename)))
        with self._guarding(place, stack := contextlib.ExitStack()):
            if pen.intent.writes and not folder:
                place.sibling("").make_folder()
            draft = pen.successor(place, self._gathering.source_at(place), self._gathering.rights)
            self._open[place] = _OpenShard(number, stack.enter_context(draft), stack)

    def write(self, stripes: Iterable[Stripe]) -> None:
        layouts = {number: self._gathering.set.layout(number) for number in self.begun.values()}
        for stripe in stripes:
            if self._open:
                stripe.encode()
            for place, (number, out, stack) in list(self._open.items()):
                if out:
                    with self._guarding(place, stack):
                        files.write_all(out, stripe.group(number, layouts[number]))
                        files.start_writeback(out)

    def commit(self, place: Place) -> None:
        if shard := self._open.pop(place, None):
            with self._guarding(place, shard.stack):
                shard.stack.close()

    def close(self) -> None:
        while self._open:
            with contextlib.suppress(Abandoned, OSError), self._open.popitem()[1].stack:
                raise Abandoned

    @contextlib.contextmanager
    def _guarding(self, place: Place, stack: contextlib.ExitStack) -> Iterator[None]:
        """An error passes through the draft, which drops it and names the file."""
        try:
            with contextlib.ExitStack() as undo:
                undo.push(stack)
                yield
                undo.pop_all()
        except files.BusyError:
            raise
        except OSError as error:
            self.failures[place] = error
            self._open.pop(place, None)
