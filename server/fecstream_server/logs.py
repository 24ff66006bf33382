"""Structured logs: one line an event, on standard error."""

import contextlib
import datetime
import json
import logging
import os
import queue
import threading
from collections.abc import Iterator
from typing import Any

from fecstream_server.settings import Settings

_log = logging.getLogger("fecstream")
_STANDARD_ERROR = 2
_BACKLOG = 10_000
wanted = _log.isEnabledFor


def event(level: int, name: str, message: str, **fields: Any) -> None:
    """`trace=True` adds the exception being handled."""
    trace = fields.pop("trace", False)
    _log.log(level, "%s", message, exc_info=trace, extra={"event": name, "fields": fields})


class _Lines(logging.Handler):
    """Writes from a thread of its own, so that a log that nobody reads holds up no call."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json, self._dropped = as_json, 0
        self._lines: queue.Queue[str] = queue.Queue(_BACKLOG)
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC)
        head = {
            "time": time.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": getattr(record, "event", "note"),
            "message": record.getMessage(),
        }
        fields = {"pid": record.process, **getattr(record, "fields", {})}
        if record.exc_info:
            fields["trace"] = logging.Formatter().formatException(record.exc_info)
        if self._dropped:
            fields["lines_dropped"] = self._dropped
        if self._as_json:
            line = json.dumps(head | fields)
        else:
            words = f"{time:%H:%M:%S}", head["level"], json.dumps(head["message"])[1:-1]
            line = " ".join((*words, *(f"{k}={json.dumps(v)}" for k, v in fields.items())))
        try:
            self._lines.put_nowait(line + "\n")
            self._dropped = 0
        except queue.Full:
            self._dropped += 1

    def finish(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait("")
        self._writer.join(1)

    def _write(self) -> None:
        # One write a line, so that the lines of several workers do not mix.
        while line := self._lines.get():
            with contextlib.suppress(OSError):
                os.write(_STANDARD_ERROR, line.encode())


@contextlib.contextmanager
def structured(settings: Settings) -> Iterator[None]:
    """Take over the process's logging, that of the libraries included."""
    for_people = settings.log_format == "auto" and os.isatty(_STANDARD_ERROR)
    handler = _Lines(as_json=not (for_people or settings.log_format == "text"))
    earlier, _log.handlers = _log.handlers, []
    _log.setLevel(settings.log_level.upper())
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
        _log.handlers = earlier
        handler.finish()
