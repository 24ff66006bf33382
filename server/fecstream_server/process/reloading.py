"""Taking up new tokens, certificates and named pipelines while serving.

The files are read each second, and judged by their content, so it does not matter how they were
replaced. Each source stands alone: a bad certificate never keeps a token from being revoked.
"""

import contextlib
import dataclasses
import logging
import threading
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from fecstream_codecs.base.errors import FecError
from fecstream_proto.security import shown
from fecstream_server import logs
from fecstream_server.calls import keyring
from fecstream_server.process.policy import Policy, Revision
from fecstream_server.process.signals import Signals
from fecstream_server.settings import Settings, read_again

_LOOK_SECONDS, _TICK_SECONDS = 1.0, 0.1
_TABLES = "pipelines", "only_named_pipelines", "clients"
_PATHS = "token_file", "tls_cert", "tls_key", "tls_client_ca"
_MOST_WARNINGS = 10


class _Problem(NamedTuple):
    message: str


@dataclasses.dataclass
class _Source:
    part: str
    """A field of Keyring, or `config`."""
    paths: tuple[str, ...]
    """The settings that name its files."""
    read: Callable[[Settings], Any]
    seen: Any
    """What the last look found."""
    settled: Any
    """What was last taken up or refused."""
    is_refused: bool = False

    def files(self, settings: Settings) -> list[Path]:
        return [path for name in self.paths if (path := getattr(settings, name))]

    def look(self, settings: Settings) -> Any:
        try:
            for path in filter(_is_special, self.files(settings)):
                raise FecError(f"{shown(path)} is not a regular file")
            return self.read(settings)
        except OSError as error:
            return _Problem(f"{shown(error.filename or self.part)}: {error.strerror}")
        except FecError as error:
            return _Problem(str(error))


class Reloader:
    def __init__(
        self, policy: Policy, pass_on: Callable[[Revision], None] = lambda _: None
    ) -> None:
        self._policy, self._pass_on = policy, pass_on
        settings, held = policy.revision
        sources = [
            _Source(part, paths, read, value, value)
            for part, paths, read, value in (
                ("config", ("config",), read_again, settings),
                ("tokens", ("token_file",), keyring.read_tokens, held.tokens),
                ("certificate", ("tls_cert", "tls_key"), self._read_certificate, held.certificate),
                ("client_roots", ("tls_client_ca",), keyring.read_client_roots, held.client_roots),
            )
        ]
        # A pipe can be read only once.
        self._sources = [
            source
            for source in sources
            if source.files(settings) and not any(map(_is_special, source.files(settings)))
        ]
        _warn_of_tokens(held.tokens)

    @contextlib.contextmanager
    def watching(self, signals: Signals) -> Iterator[None]:
        stopped = threading.Event()
        threading.Thread(target=self._watch, args=[signals, stopped], daemon=True).start()
        try:
            yield
        finally:
            stopped.set()

    def _watch(self, signals: Signals, stopped: threading.Event) -> None:
        last_look = time.monotonic()
        while not stopped.wait(_TICK_SECONDS):
            if asked := signals.reloading:
                signals.reloading = False
            if asked or time.monotonic() - last_look >= _LOOK_SECONDS:
                try:
                    self.reload(asked)
                except Exception:  # Or no token could be revoked from now on.
                    logs.event(logging.ERROR, "bug", "a reload failed", trace=True)
                last_look = time.monotonic()

    def reload(self, asked: bool) -> None:
        """Unless `asked`, a change must be the same at two looks, or it may be half-written."""
        changed = []
        for source in self._sources:
            earlier, source.seen = source.seen, source.look(self._policy.revision.settings)
            if asked or earlier == source.seen != source.settled:
                changed.append(source)
                self._settle(source)
        if changed or asked:
            self._pass_on(self._policy.revision)
            self._policy.metrics.count_reload(not any(s.is_refused for s in self._sources))
        settings = self._policy.revision.settings
        files = [shown(path) for s in changed if not s.is_refused for path in s.files(settings)]
        if files or (asked and not changed):
            logs.event(logging.INFO, "reloaded", f"reloaded {', '.join(files) or 'no files'}")

    def _settle(self, source: _Source) -> None:
        source.settled = found = source.seen
        settings, held = self._policy.revision
        try:
            if isinstance(found, _Problem):
                raise FecError(found.message)
            if source.part == "config":
                self._adopt_settings(found)
            else:
                self._policy.adopt(Revision(settings, held._replace(**{source.part: found})))
                _warn_of_tokens(found if source.part == "tokens" else None)
            source.is_refused = False
        except FecError as problem:
            source.is_refused = True
            logs.event(logging.ERROR, "reload_failed", f"{problem}; keeping what was read before")

    def _adopt_settings(self, wanted: Settings) -> None:
        """A file may be swapped for another, but a guard is never turned on or off."""
        settings, held = self._policy.revision
        moved = [name for name in _PATHS if getattr(settings, name) and getattr(wanted, name)]
        changes = {name: getattr(wanted, name) for name in (*_TABLES, *moved)}
        settings = dataclasses.replace(settings, **changes)
        self._policy.adopt(Revision(settings, held))
        compared = [field.name for field in dataclasses.fields(Settings) if field.compare]
        if left := [name for name in compared if getattr(settings, name) != getattr(wanted, name)]:
            message = f"a change to {', '.join(left)} takes effect only at a restart"
            logs.event(logging.WARNING, "restart_needed", message)

    def _read_certificate(self, settings: Settings) -> keyring.ServerCertificate | None:
        found = keyring.read_certificate(settings)
        is_new = found != self._policy.revision.keyring.certificate
        if found and is_new and found.valid_from > datetime.now(UTC):
            since = f"{found.valid_from:%Y-%m-%d %H:%M:%S} UTC"
            raise FecError(f"{shown(str(settings.tls_cert))} is not valid until {since}")
        return found


def _is_special(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _warn_of_tokens(tokens: keyring.Tokens | None) -> None:
    for warning in tokens.warnings[:_MOST_WARNINGS] if tokens else ():
        logs.event(logging.WARNING, "token_file", warning)
