"""One of several processes on a port. The supervisor runs this, and sends its orders on stdin."""

import os
import pickle
import sys
import threading
from typing import NamedTuple

from fecstream_server import logs
from fecstream_server.calls.access import Access
from fecstream_server.calls.catalog import Catalog
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.process.node import Node, next_event, settle_interpreter, stop_requests
from fecstream_server.settings import Settings

READY = b"ready\n"


class Orders(NamedTuple):
    settings: Settings
    access: Access
    row: int
    metrics_file: int


def main() -> None:
    stop = stop_requests()
    settings, access, row, metrics_file = pickle.load(sys.stdin.buffer)

    def stop_with_supervisor() -> None:
        os.read(0, 1)  # Returns when the pipe closes, however the supervisor ended.
        stop.put(None)

    threading.Thread(target=stop_with_supervisor, daemon=True).start()
    with logs.structured(settings):
        catalog = Catalog(settings)
        labels = access.labels(), catalog.labels()
        metrics = Metrics(*labels, settings.workers + 1, row, metrics_file)
        node = Node(settings, access, catalog, metrics, shared=True)
        with node.listening():
            node.warm_up(lambda: not stop.empty())
            settle_interpreter()
            if stop.empty():
                node.declare_ready()
                os.write(1, READY)
                with node.warming_the_rest(compiles=row == 1):
                    next_event(stop)
