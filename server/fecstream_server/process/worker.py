"""One of several processes on a port. The supervisor runs this, and sends its orders on stdin."""

import contextlib
import os
import threading
from multiprocessing.connection import Connection
from typing import NamedTuple

from fecstream_codecs.base import system
from fecstream_server import logs
from fecstream_server.process.node import Node, settle_interpreter
from fecstream_server.process.policy import Policy
from fecstream_server.process.signals import Signals

READY = b"ready\n"


class Orders(NamedTuple):
    """The first message. Each of the others is a Revision."""

    row: int
    metrics_file: int
    listen: str
    health: str | None


def main() -> None:
    system.keep_freed_memory()
    system.share_one_heap()
    signals = Signals()
    signals.handle_as_worker()
    supervisor = Connection(0, writable=False)
    row, metrics_file, listen, health = supervisor.recv()
    revision = supervisor.recv()
    policy = Policy(revision, revision.settings.workers + 1, row, metrics_file)

    def follow_supervisor() -> None:
        try:
            with contextlib.suppress(EOFError, OSError):  # The pipe closes, however it ended.
                while True:
                    policy.adopt(supervisor.recv())
        finally:
            signals.stop()

    threading.Thread(target=follow_supervisor, daemon=True).start()
    with logs.structured(revision.settings):
        node = Node(policy, signals, shared=True)
        with node.listening(listen, health):
            node.warm_up(lambda: signals.stopping)
            settle_interpreter()
            if not signals.stopping:
                node.declare_ready()
                os.write(1, READY)
                with node.warming_the_rest(compiles=row == 1):
                    signals.await_stop()
