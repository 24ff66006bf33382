"""What an operator can set. Flags come before the environment, and that before the file."""

import contextlib
import dataclasses
import re
import tomllib
import urllib.parse
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from fecstream_codecs.base import quantities, syntax
from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.base.workers import MAX_THREADS
from fecstream_proto.security import read_text, shown, split_address

Value = TypeVar("Value")

KIB, MIB, GIB = 1024, 1024**2, 1024**3
_SWITCH = {"true": True, "yes": True, "on": True, "1": True}
_SWITCH |= {"false": False, "no": False, "off": False, "0": False}
_LONGEST = 24 * 24 * 3600  # gRPC counts milliseconds in 31 bits.
_UNIX = "unix:"
OTHER = "other"
"""What metrics call a client or a pipeline that has no name."""
_TABLES = {
    "pipelines": ("a pipeline", 'backup = "rs(255,223)"'),
    "clients": ("a certificate's name", 'north = "north.example.com"'),
}


def check_name(name: str) -> None:
    if not re.fullmatch(r"[a-z][a-z0-9_-]*", name.lower()):
        raise FecError("a name is a letter, and then letters, digits, - and _")


def socket_path(address: str) -> Path | None:
    """The file of `unix:PATH` or `unix:///PATH`, which to gRPC is a URL: %20 is a space."""
    if not address.startswith(_UNIX):
        return None
    return _path(urllib.parse.unquote(address.removeprefix(_UNIX).removeprefix("//")))


def _port(text: str) -> str:
    if text.startswith(_UNIX):
        raise ValueError("expected HOST:PORT, since Prometheus and browsers need a port")
    split_address(text)
    return text


def _address(text: str) -> str:
    if not text.startswith(_UNIX):
        return _port(text)
    if re.match(r"unix://[^/]|.*[?#]", text):
        raise ValueError("write unix:PATH, with %3F for a ? and %23 for a #")
    socket_path(text)
    return text


def _or_off(read: Callable[[str], str]) -> Callable[[str], str | None]:
    return lambda text: None if text.lower() in ("off", "false") else read(text)


def _switch(text: str) -> bool:
    return _SWITCH[_one_of(*_SWITCH)(text)]


def _one_of(*choices: str) -> Callable[[str], str]:
    return lambda text: str(syntax.one_of(*choices)(text.lower()))


def _number(least: int, most: int = 2**50) -> Callable[[str], int]:
    return syntax.integer_in(least, most)


def _seconds(least: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        with contextlib.suppress(ValueError):
            if least <= (seconds := quantities.seconds(text)) <= _LONGEST:
                return seconds
        raise ValueError(f"expected a time from {least:g}s to 576h, such as 30s or 5m")

    return read


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (share := quantities.share(text)) <= 1:
            return share
    raise ValueError("expected a share above 0% and up to 100%")


def _path(text: str) -> Path:
    if not text or "\0" in text:
        raise ValueError("expected the name of a file")
    return Path(text)


def _setting(default: Value, read: Callable[[str], object]) -> Value:
    return field(default=default, metadata={"read": read})


@dataclass(frozen=True)
class Settings:
    """docs/configuration.md says what each means."""

    listen: str = _setting("127.0.0.1:50051", _address)
    metrics: str | None = _setting("127.0.0.1:9464", _or_off(_port))
    health: str | None = _setting(None, _or_off(_address))
    workers: int = _setting(1, _number(1, 256))
    threads: int = _setting(0, _number(0, MAX_THREADS))

    tls_cert: Path | None = _setting(None, _path)  # noqa: RUF009
    tls_key: Path | None = _setting(None, _path)  # noqa: RUF009
    tls_client_ca: Path | None = _setting(None, _path)  # noqa: RUF009
    token_file: Path | None = _setting(None, _path)  # noqa: RUF009
    insecure: bool = _setting(False, _switch)
    insecure_monitoring: bool = _setting(False, _switch)
    show_request_ids: bool = _setting(False, _switch)

    max_streams: int = _setting(512, _number(1, 10_000))
    max_memory: int = _setting(8 * GIB, _number(32 * MIB))
    client_share: float = _setting(0.75, _share)
    # Our clients send a MiB at a time.
    max_message: int = _setting(4 * MIB, _number(MIB, 64 * MIB))
    max_group: int = _setting(64 * MIB, _number(1))
    max_pipeline_length: int = _setting(64 * KIB, _number(1, MIB))
    max_tables: int = _setting(128 * MIB, _number(0))
    max_work: float = _setting(60.0, _seconds(0.001))
    idle_timeout: float = _setting(300.0, _seconds(0.1))

    drain_timeout: float = _setting(20.0, _seconds(0))
    max_connection_age: float = _setting(5.0, _seconds(1))
    log_format: str = _setting("auto", _one_of("auto", "json", "text"))
    log_level: str = _setting("info", _one_of("debug", "info", "warning", "error"))

    only_named_pipelines: bool = _setting(False, _switch)
    pipelines: Mapping[str, str] = field(default_factory=dict)
    clients: Mapping[str, str] = field(default_factory=dict)

    config: Path | None = field(default=None, compare=False)
    overrides: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """What the flags and the environment set, which the file cannot change."""


READERS: dict[str, Callable[[str], Any]] = {
    entry.name: entry.metadata["read"] for entry in dataclasses.fields(Settings) if entry.metadata
}


def load(flags: Mapping[str, object], environment: Mapping[str, str]) -> Settings:
    """`flags` holds None for those not given. Its `config` names the file."""
    path = flags.get("config") or environment.get("FECSTREAM_CONFIG")
    config = Path(str(path)) if path else None
    from_file = _from_file(config) if config else {}
    values = {}
    for name, read in READERS.items():
        variable = f"FECSTREAM_{name.upper()}"
        if flags.get(name) is not None:
            with _blaming(f"--{name.replace('_', '-')}"):
                values[name] = read(str(flags[name]))
        elif text := environment.get(variable, "").strip():
            with _blaming(variable):
                values[name] = read(text)
    return Settings(**from_file | values, config=config, overrides=values)


def read_again(settings: Settings) -> Settings:
    """What a restart would give now."""
    assert settings.config
    from_file = _from_file(settings.config)
    again = Settings(**from_file | dict(settings.overrides), config=settings.config)
    if not from_file and again != settings:
        raise FecError(f"{shown(settings.config)} sets nothing, so it may be half-written")
    return again


def _from_file(path: Path) -> dict[str, Any]:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")  # As pasted from a web page.
    with _blaming(shown(path)):
        return {key: _file_value(key, value, path) for key, value in tomllib.loads(text).items()}


def _file_value(key: str, value: object, path: Path) -> Any:
    if key in _TABLES:
        what, example = _TABLES[key]
        if not isinstance(value, dict):
            raise ValueError(f"{key} is a table of lines such as {example}")
        for name, text in value.items():
            if name in READERS:
                raise ValueError(f"{name} is a setting, so it must come before [{key}]")
            if not isinstance(text, str):
                raise ValueError(f"{key}.{printable(name)}: expected {what} in quotes")
        return value
    if key not in READERS:
        raise ValueError(syntax.unknown("key", key, [*READERS, *_TABLES]))
    with _blaming(key):
        if isinstance(value, list | dict):
            raise ValueError("expected a single value")
        if "\N{REPLACEMENT CHARACTER}" in str(value):
            raise ValueError("this is in a legacy code page; save the file as UTF-8")
        setting = READERS[key](str(value).strip())
    if key in ("listen", "health") and (file := socket_path(setting or "")):
        return _UNIX + urllib.parse.quote(bytes(path.parent / file))
    return path.parent / setting if isinstance(setting, Path) else setting


@contextlib.contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, FecError, RecursionError) as problem:
        raise FecError(f"{place}: {problem}") from None
