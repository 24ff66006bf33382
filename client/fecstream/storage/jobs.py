"""The work on one target, and spreading such work over threads or a cluster."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

from fecstream.storage.kinds.containers import heal_container
from fecstream.storage.kinds.protect import protect_file
from fecstream.storage.kinds.shards import heal_shards
from fecstream.storage.kinds.sidecars import heal_file
from fecstream.storage.names import CONTAINER, SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.places.sources import stop_reading_on
from fecstream.storage.targets import Target
from fecstream.storage.verdicts.result import Result, failure
from fecstream_codecs.base.errors import FecError, FormatError
from fecstream_codecs.base.workers import processors

Job = Callable[[Target], Iterable[Result]]

# Each file has threads of its own, and memory of its own; a few at once hide the waits for disks.
_FILES_AT_ONCE = 4
_AHEAD = 256


@dataclass(frozen=True)
class Protect:
    overhead: float
    force: bool
    update: bool
    threads: int

    def __call__(self, target: Target) -> list[Result]:
        (file,) = target.places
        try:
            return [protect_file(file, self.overhead, self.force, self.update, self.threads)]
        except (FecError, OSError) as error:
            return [failure(file.name, error, "sidecar")]


@dataclass(frozen=True)
class Heal:
    write: bool
    force: bool
    copy: Place | None
    threads: int

    def __call__(self, target: Target) -> list[Result]:
        file = target.places[0]
        try:
            plain = not file.name.endswith(CONTAINER)
            if plain and self.copy and self.copy.plus(SIDECAR).is_file():
                target = replace(target, kind="sidecar")  # Ours may be gone.
            if target.kind == "shards":
                return self._shards(target)
            if target.kind == "file":
                return [Result(file.name, "file", "unprotected", size=file.version().size)]
            heal = heal_file if target.kind == "sidecar" else heal_container
            return [heal(file, self.write, self.force, self.copy, self.threads)]
        except (FecError, OSError) as error:
            result = failure(file.name, error, target.kind)
            if isinstance(error, FormatError) and target.kind == "container":
                result.notes.append(f"there is no {file.basename}{SIDECAR}")
            return [result]

    def _shards(self, target: Target) -> list[Result]:
        """Files that begin alike look like one set until they are read, so go on with the rest."""
        results: list[Result] = []
        places = list(target.places)
        while places:
            result = heal_shards(places, self.write, self.force, self.threads)
            stray = results or not target.named
            if stray and result.outcome == "lost" and _lone_and_intact(result):
                note = "an intact shard, but the others of its set are not here"
                result = Result(places[0].name, "shards", "unprotected", notes=[note])
            results.append(result)
            places = [p for p in places if p.name in result.facts.get("foreign_shards", ())]
        return results


def _lone_and_intact(result: Result) -> bool:
    """As on each of the disks that a set is spread over."""
    assert result.report is not None
    return len(result.facts["shards"]) == 1 and not (
        result.facts["damaged_shards"] or result.report.truncated
    )


def spread(
    job: Job, targets: Iterable[Target | Result], executor: Executor | None, threads: int
) -> Iterator[Result]:
    """The results in the order of the targets. Jobs may run twice, and are safe to."""
    waiting: deque[tuple[str, Future[Iterable[Result]]]] = deque()
    with contextlib.ExitStack() as stack:
        if executor is None:
            workers = min(_FILES_AT_ONCE, threads or processors())
            stop = threading.Event()
            executor = ThreadPoolExecutor(workers, "fecstream-file", stop_reading_on, (stop,))
            stack.enter_context(executor)
            stack.callback(stop.set)  # Or an interrupt would wait for the files in hand.
        stack.callback(lambda: [future.cancel() for _, future in waiting])
        for target in targets:
            if isinstance(target, Result):
                waiting.append((target.path, Future()))
                waiting[-1][1].set_result([target])
            else:
                waiting.append((target.places[0].name, executor.submit(job, target)))
            while waiting and (len(waiting) > _AHEAD or waiting[0][1].done()):
                yield from _collect(*waiting.popleft())
        while waiting:
            yield from _collect(*waiting.popleft())


def _collect(name: str, future: Future[Iterable[Result]]) -> Iterable[Result]:
    try:
        return future.result()
    except Exception as error:  # Such as a cluster that gave up on it. Other files still count.
        return [Result(name, "file", "error", notes=[f"{type(error).__name__}: {error}"])]
