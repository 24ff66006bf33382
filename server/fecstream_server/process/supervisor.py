"""Several workers on one port. One that dies is replaced."""

import contextlib
import logging
import os
import queue
import subprocess
import sys
import threading
import time
from multiprocessing.connection import Connection

from fecstream_codecs.base.errors import FecError
from fecstream_server import logs
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.process.policy import Revision
from fecstream_server.process.signals import Signals
from fecstream_server.process.worker import READY, Orders
from fecstream_server.settings import MIB

# A new interpreter, since gRPC does not survive a fork.
_COMMAND = sys.executable, "-P", "-c", "from fecstream_server.process.worker import main; main()"
# Or glibc would return each freed MiB to the system, and fault it in again page by page.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(16 * MIB), "MALLOC_TRIM_THRESHOLD_": str(64 * MIB)}
_LONGEST_PAUSE = 30
_SECONDS_TO_EXIT = 5


class Supervisor:
    def __init__(
        self, revision: Revision, metrics: Metrics, orders: list[Orders], signals: Signals
    ) -> None:
        self._revision, self._metrics, self._signals = revision, metrics, signals
        self._keepers = [threading.Thread(target=self._keep, args=[each]) for each in orders]
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._mail: dict[int, queue.SimpleQueue[Orders | Revision | None]] = {}
        self._never_ready = {each.row for each in orders}
        self._failure: FecError | None = None
        self._lock, self._stopped = threading.Lock(), threading.Event()

    def start(self) -> None:
        """Returns when all the workers are ready, or at a signal to stop."""
        for keeper in self._keepers:
            keeper.start()
        self._signals.await_stop(unless=lambda: not self._never_ready)
        if self._failure:
            raise self._failure

    def pass_on(self, revision: Revision) -> None:
        """To each worker, and to those that replace them."""
        with self._lock:
            self._revision = revision
            for mail in self._mail.values():
                mail.put(revision)

    def stop(self) -> None:
        with self._lock:
            self._stopped.set()
        for process in self._processes.values():
            process.terminate()
        deadline = time.monotonic() + self._revision.settings.drain_timeout + _SECONDS_TO_EXIT
        self._signals.wait(self._have_ended, deadline)
        for process in self._processes.values():
            process.kill()

    def _have_ended(self, seconds: float) -> bool:
        if keeper := next(filter(threading.Thread.is_alive, self._keepers), None):
            keeper.join(seconds)
        return keeper is None

    def _keep(self, orders: Orders) -> None:
        pause = 0.0
        while not self._stopped.wait(pause):
            try:
                was_ready, ending = self._run(orders)
            except OSError as error:
                was_ready, ending = False, f"could not start: {error.strerror}"
            if self._stopped.is_set():
                return
            if orders.row in self._never_ready:
                self._failure = FecError(f"worker {orders.row} {ending} before it was ready")
                self._signals.stop()
                return
            logs.event(logging.ERROR, "worker_died", f"a worker {ending}", worker=orders.row)
            self._metrics.restarts.add(1)
            pause = 0.0 if was_ready else min(2 * pause + 1, _LONGEST_PAUSE)

    def _run(self, orders: Orders) -> tuple[bool, str]:
        """One worker's life: whether it became ready, and how it ended."""
        with self._lock:
            if self._stopped.is_set():
                return False, "was not needed"
            process = self._processes[orders.row] = subprocess.Popen(
                _COMMAND,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[orders.metrics_file],
                env=_ALLOCATOR | dict(os.environ),
                process_group=0,  # Ctrl-C goes to the supervisor alone, which passes it on.
            )
            mail = self._mail[orders.row] = queue.SimpleQueue()
            mail.put(orders)
            mail.put(self._revision)
        assert process.stdin
        assert process.stdout
        with process:
            self._metrics.worker_pids[orders.row] = process.pid
            pipe = Connection(os.dup(process.stdin.fileno()), readable=False)
            threading.Thread(target=_deliver, args=[mail, pipe], daemon=True).start()
            if was_ready := process.stdout.readline() == READY:
                self._note_ready(orders.row, process.pid)
            status = process.wait()
        mail.put(None)
        del self._metrics.worker_pids[orders.row]
        self._metrics.table.clear_gauges(orders.row)
        return was_ready, f"got signal {-status}" if status < 0 else f"exited with {status}"

    def _note_ready(self, row: int, pid: int) -> None:
        logs.event(logging.INFO, "worker_ready", "a worker is ready", worker=row, worker_pid=pid)
        self._never_ready.discard(row)


def _deliver(mail: "queue.SimpleQueue[Orders | Revision | None]", pipe: Connection) -> None:
    """On a thread of its own, so that a worker that is stuck holds up no other."""
    with pipe, contextlib.suppress(BrokenPipeError):
        for message in iter(mail.get, None):
            pipe.send(message)
