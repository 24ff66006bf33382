"""Several workers on one port. One that dies is replaced."""

import contextlib
import logging
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from typing import Any

from fecstream_codecs.base.errors import FecError
from fecstream_server import logs
from fecstream_server.calls.access import Access
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.process.worker import READY, Orders
from fecstream_server.settings import MIB, Settings

# A new interpreter, since gRPC does not survive a fork.
_COMMAND = sys.executable, "-P", "-c", "from fecstream_server.process.worker import main; main()"
# Or glibc would return each freed MiB to the system, and fault it in again page by page.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(16 * MIB), "MALLOC_TRIM_THRESHOLD_": str(64 * MIB)}
_LONGEST_PAUSE = 30
_SECONDS_TO_EXIT = 5


class Supervisor:
    """`events` gets None to stop, True when all the workers are ready, or why one never was."""

    def __init__(
        self,
        settings: Settings,
        access: Access,
        metrics: Metrics,
        metrics_file: int,
        events: "queue.SimpleQueue[Any]",
    ) -> None:
        self._settings, self._metrics, self._events = settings, metrics, events
        rows = range(1, settings.workers + 1)
        orders = [Orders(settings, access, row, metrics_file) for row in rows]
        self._keepers = [threading.Thread(target=self._keep, args=[each]) for each in orders]
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._never_ready = set(rows)
        self._lock, self._stopped = threading.Lock(), threading.Event()

    def start(self) -> None:
        for keeper in self._keepers:
            keeper.start()

    def stop(self) -> None:
        with self._lock:
            self._stopped.set()
        for process in self._processes.values():
            process.terminate()
        deadline = time.monotonic() + self._settings.drain_timeout + _SECONDS_TO_EXIT
        for keeper in self._keepers:
            keeper.join(max(0, deadline - time.monotonic()))
        for process in self._processes.values():
            process.kill()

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
                self._events.put(FecError(f"worker {orders.row} {ending} before it was ready"))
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
        assert process.stdin
        assert process.stdout
        with process:
            self._metrics.worker_pids[orders.row] = process.pid
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(pickle.dumps(orders))
            if was_ready := process.stdout.readline() == READY:
                self._note_ready(orders.row, process.pid)
            status = process.wait()
        del self._metrics.worker_pids[orders.row]
        self._metrics.table.clear_gauges(orders.row)
        return was_ready, f"got signal {-status}" if status < 0 else f"exited with {status}"

    def _note_ready(self, row: int, pid: int) -> None:
        logs.event(logging.INFO, "worker_ready", "a worker is ready", worker=row, worker_pid=pid)
        with self._lock:
            if self._never_ready == {row}:
                self._events.put(True)
            self._never_ready.discard(row)
