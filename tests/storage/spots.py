"""A folder on each kind of place, with a way to its files that does not go through fecstream."""

import base64
import contextlib
import functools
import http.client
import http.server
import os
import re
import subprocess
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import pytest

from fecstream.storage import rules
from fecstream.storage.places import connections, leases
from storage.file_server import Faults

PASSWORD = "hunter2"
CACHE = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")


@dataclass
class Spot:
    kind: str
    url: str
    system: Any
    root: str
    """The folder's path in `system`."""
    server: Any = None

    def __truediv__(self, name):
        return f"{self.url.rstrip('/')}/{name}"

    @property
    def folder(self):
        return Path(self.root)

    def put(self, name, data):
        self.system.pipe_file(f"{self.root}/{name}", data)
        return self / name

    def get(self, name):
        self.system.invalidate_cache()
        return self.system.cat_file(f"{self.root}/{name}")

    def names(self):
        self.system.invalidate_cache()
        return sorted(path.removeprefix(f"{self.root}/") for path in self.system.find(self.root))


@dataclass
class Served:
    home: Path
    address: str
    pid: int = 0

    def __post_init__(self):
        self.faults = Faults(self.home)

    def reset(self):
        self.faults.clear()
        (self.home / "plain").unlink(missing_ok=True)
        (self.home / "password").write_text(PASSWORD)
        (self.home / "logins").write_text("")

    def be_plain(self):
        """With no MLSD, no posix-rename, or no conditional requests."""
        (self.home / "plain").touch()

    def logins(self):
        return (self.home / "logins").read_text().count("tried")


@contextlib.contextmanager
def file_server(protocol, home):
    (home / "served").mkdir()
    command = [sys.executable, "-Wignore", Path(__file__).with_name("file_server.py")]
    with subprocess.Popen([*command, protocol, home], stdout=subprocess.PIPE) as process:
        try:
            yield Served(home, f"127.0.0.1:{int(process.stdout.readline())}", process.pid)
        finally:
            process.kill()


@contextlib.contextmanager
def serving(handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.handle_error = lambda *_: None  # Clients hang up on it.
        server.ended = threading.Event()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.ended.set()
            server.shutdown()


class _Prone(http.server.SimpleHTTPRequestHandler):
    def __init__(self, home, *arguments):
        self.home = home
        super().__init__(*arguments, directory=home / "served")

    def log_message(self, *_):
        pass

    def suffer(self, operation, answer):
        """`answer` gives a status, headers and a body."""
        faults = Faults(self.home)
        mishap = faults.take("connect") or faults.take(operation)
        if mishap == "stall":
            self.server.ended.wait()
        elif mishap == "fail":
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_error(503)
        elif mishap != "drop" or operation == "read":
            status, headers, body = answer()
            if mishap != "lose":
                self.send_response_only(status)
                for header in headers:
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(body[: len(body) // 2] if mishap else body)


class _Web(_Prone):
    def do_GET(self):
        login = base64.b64encode(b"user:" + (self.home / "password").read_bytes()).decode()
        path = Path(self.translate_path(self.path))
        if self.headers["Authorization"] != f"Basic {login}":
            self.send_error(401)
        elif "forbidden" in path.name and path.suffix != ".parity":
            self.send_error(403)
        elif path.is_file():
            operation = "read" if "Range" in self.headers else "stat"
            self.suffer(operation, lambda: self.part_of(path.read_bytes()))
        elif path.is_dir():
            links = (f"<a href='{p.name}{'/' * p.is_dir()}'>" for p in path.iterdir())
            self.suffer("list", lambda: self.part_of("".join(links).encode()))
        else:
            self.send_error(404)

    do_HEAD = do_GET  # noqa: N815

    def part_of(self, data):
        if span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            data = data[int(span[1]) : int(span[2]) + 1]
        body = b"" if self.command == "HEAD" else data
        return 206 if span else 200, [("Content-Length", len(data))], body


def web_server(home):
    (home / "served").mkdir()
    return serving(functools.partial(_Web, home))


@contextlib.contextmanager
def gateway(home, upstream):
    """A proxy before an S3 server. Its `hook` sees each request, and may give a status for it."""

    class Gateway(_Prone):
        protocol_version = "HTTP/1.1"

        def handle_one_request(self):
            super().handle_one_request()
            self.close_connection = True

        def do_GET(self):
            operations = {"HEAD": "stat", "PUT": "write", "DELETE": "remove", "GET": "read"}
            self.suffer(
                "list" if "list-type" in self.path else operations.get(self.command), self.ask
            )

        do_HEAD = do_PUT = do_POST = do_DELETE = do_GET  # noqa: N815

        def ask(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.path = self.requestline.split()[1]
            if status := served.hook(self):
                return status, [("Content-Length", 0), ("Connection", "close")], b""
            left_out = "expect", "if-none-match" if (home / "plain").exists() else ""
            headers = {k: v for k, v in self.headers.items() if k.lower() not in left_out}
            with contextlib.closing(http.client.HTTPConnection(upstream)) as connection:
                connection.request(self.command, self.path, self.body, headers)
                answer = connection.getresponse()
                passed = [h for h in answer.getheaders() if h[0] != "Transfer-Encoding"]
                return answer.status, [*passed, ("Connection", "close")], answer.read()

    with serving(functools.partial(Gateway, home)) as address:
        served = Served(home, address)
        served.hook = lambda request: None
        yield served


def aim_s3(patch, endpoint):
    """So that no client, here or in a command, can look for Amazon or for credentials."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
        patch.delenv(name)
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_ENDPOINT_URL": endpoint,
        "FSSPEC_S3_ENDPOINT_URL": endpoint,
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in settings.items():
        patch.setenv(name, value)
    patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})


def in_bucket(s3, proxy, patch, name):
    proxy.reset()
    proxy.hook = lambda request: None
    aim_s3(patch, f"http://{proxy.address}")
    return Spot("s3", f"s3://bucket/{name}", s3, f"bucket/{name}", proxy)


def hurry(patch, home):
    """No pauses, and none of the user's keys."""
    patch.setattr(connections, "_PAUSES", (0,) * len(connections._PAUSES))
    patch.setattr(connections, "_silent", set())
    patch.setattr(leases, "_SETTLING", 0.01)
    patch.setattr(rules, "wait_until_edits_show", lambda modified: None)
    patch.setenv("HOME", str(home))
    patch.setenv("XDG_CACHE_HOME", CACHE)
    patch.delenv("SSH_AUTH_SOCK", raising=False)


def on(*kinds):
    return pytest.mark.parametrize("spot", kinds, indirect=True)
