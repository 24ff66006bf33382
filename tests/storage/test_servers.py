"""FTP, SFTP, HTTP and S3, each a real server on loopback, when things go wrong."""

import functools
import http.server
import resource
import signal
import socket
import subprocess
import zipfile

import paramiko
import pytest

import fecstream
from fecstream.storage.places import place, ssh
from storage.spots import PASSWORD, aim_s3, on, serving
from stored import hole, nightly, only, outcomes, rot, snapshot, store
from support import FECSTREAM, KIB, MIB, cli, eventually, flipped, random_bytes
from trees import Site

DATA = random_bytes(300_000)
SERVERS, WRITERS, FILE_SERVERS = (
    on("s3", "sftp", "ftp", "http"),
    on("s3", "sftp", "ftp"),
    on("sftp", "ftp"),
)


def write(url, data, overwrite=True):
    with place(url).create(overwrite) as out:
        out.write(data)


def use(spot, operation):
    """Do something that takes this operation, and check what came of it."""
    if operation == "list":
        assert place(spot.url).listing().files == ["file"]
    elif operation in ("write", "rename"):
        write(spot / "new", DATA, overwrite=False)
        assert (spot.names(), spot.get("new")) == (["file", "new"], DATA)
    elif operation == "remove":
        place(spot / "file").remove()
        assert spot.names() == []
    else:
        with place(spot / "file").open() as source:
            assert source.read(0, source.size).tobytes() == DATA


def cases(*mishaps):
    reading = [
        (kind, o) for kind in ("s3", "sftp", "ftp", "http") for o in ("stat", "list", "read")
    ]
    writing = [(kind, o) for kind in ("s3", "sftp", "ftp") for o in ("write", "remove")]
    writing += [("sftp", "rename"), ("ftp", "rename")]
    found = [(*case, mishap) for case in reading + writing for mishap in mishaps]
    # SFTP has no refusal that means "try later".
    found = [case for case in found if (case[0], case[2]) != ("sftp", "fail")]
    return pytest.mark.parametrize(("spot", "operation", "mishap"), found, indirect=["spot"])


@cases("fail", "drop")
def test_the_fifth_try_may_succeed(spot, operation, mishap):
    spot.put("file", DATA)
    spot.server.faults.plan(operation, mishap, times=4)
    use(spot, operation)
    assert spot.server.faults.left() == 0


@SERVERS
def test_there_is_no_sixth_try(spot):
    spot.put("file", DATA)
    spot.server.faults.plan("read", "drop", times=6)
    with pytest.raises(OSError) as caught:  # noqa: PT011
        use(spot, "read")
    assert not isinstance(caught.value, FileNotFoundError)
    assert spot.server.faults.left() == 1


@pytest.mark.parametrize(
    ("spot", "operation"),
    [("s3", "write"), *((k, o) for k in ("sftp", "ftp") for o in ("rename", "remove"))],
    indirect=["spot"],
)
def test_a_change_whose_answer_is_lost_has_been_made(spot, operation):
    spot.put("file", DATA)
    spot.server.faults.plan(operation, "lose")
    use(spot, operation)
    assert spot.server.faults.left() == 0


@pytest.mark.slow
@cases("stall")
def test_a_stall_is_timed_out_and_tried_again(spot, operation, mishap, monkeypatch):
    place(spot.put("file", DATA)).version()
    monkeypatch.setenv("FECSTREAM_URL_TIMEOUT", "1s")
    spot.server.faults.plan(operation, mishap)
    use(spot, operation)
    assert spot.server.faults.left() == 0


@pytest.mark.slow
@SERVERS
@pytest.mark.parametrize("mishap", ["stall", "drop"])
def test_a_login_is_tried_again(spot, mishap, monkeypatch):
    url = spot.put("x.fec", fecstream.encode(DATA))
    monkeypatch.setenv("FECSTREAM_URL_TIMEOUT", "4s")
    spot.server.faults.plan("connect", mishap)
    told = cli("verify", url)
    assert (b"clean" in told.stdout, spot.server.faults.left()) == (True, 0)


@pytest.mark.slow
@WRITERS
def test_an_upload_that_fills_every_buffer_is_timed_out(spot, monkeypatch):
    place(spot.put("file", b"")).version()
    monkeypatch.setenv("FECSTREAM_URL_TIMEOUT", "3s")
    spot.server.faults.plan("write", "stall")
    write(spot / "file", data := random_bytes(24 * MIB))
    assert (spot.get("file") == data, spot.names()) == (True, ["file"])


@pytest.mark.slow
@SERVERS
def test_a_server_that_never_says_a_word(spot, monkeypatch):
    place(spot.put("file", b"")).version()
    monkeypatch.setenv("FECSTREAM_URL_TIMEOUT", "300ms")
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        if spot.kind == "s3":
            aim_s3(monkeypatch, f"http://{address}")
        url = (spot / "file").replace(spot.server.address, address)
        results = fecstream.verify([url, url + "2"])
    assert [r.details.endswith("timed out: no answer for 0.3 s") for r in results] == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spot", "job", "operation"),
    [
        *((kind, "verify", "read") for kind in ("s3", "sftp", "ftp", "http")),
        *((kind, job, "write") for kind in ("s3", "sftp", "ftp") for job in ("repair", "store")),
    ],
    indirect=["spot"],
)
def test_sigterm_ends_a_stalled_run(spot, job, operation, tmp_path, monkeypatch):
    damaged = flipped(fecstream.encode(DATA), [9000])
    command = [job, spot.put("x.fec", damaged)]
    if job == "store":
        command = ["protect", Site(tmp_path).fill(5).tree, "--store", spot / "store"]
    monkeypatch.setenv("FECSTREAM_URL_TIMEOUT", "1h")
    spot.server.faults.plan(operation, "stall")
    with subprocess.Popen([*FECSTREAM, *command], stderr=subprocess.PIPE, text=True) as process:
        try:
            eventually(lambda: not spot.server.faults.left())
            for other in "connect", "stat", "list", "read", "remove":
                spot.server.faults.plan(other, "stall", times=9)
            process.terminate()
            assert process.wait(60) == 128 + signal.SIGTERM
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read()
    assert spot.get("x.fec") == damaged


def test_a_time_limit_that_is_none(monkeypatch):
    monkeypatch.setenv("FECSTREAM_URL_TIMEOUT", "soon")
    assert "FECSTREAM_URL_TIMEOUT takes a time" in str(only(fecstream.verify("memory://x")))


@pytest.mark.slow
@FILE_SERVERS
def test_an_edit_of_the_same_size_is_never_reverted(spot):
    file = store(spot.folder / "file", DATA)
    nightly(spot.url)
    file.write_bytes(edited := b"edit" + DATA[4:])
    assert only(fecstream.scrub(spot.url, repair=True).results).outcome == "changed"
    updated, scrubbed = nightly(spot.url)
    assert (only(updated).notable, only(scrubbed).outcome) == (True, "clean")
    assert file.read_bytes() == edited
    assert only(fecstream.repair(spot.url, revert=True)).outcome == "repaired"
    assert (file.read_bytes(), spot.names()) == (DATA, ["file", "file.parity"])


@FILE_SERVERS
def test_a_server_whose_disk_fills_keeps_the_old_file(spot):
    file = store(spot.folder / "file", DATA)
    fecstream.protect(spot.url)
    rot(file, lambda data: flipped(data, [5]))
    store(spot.folder / "x.fec", flipped(fecstream.encode(DATA), [5]))
    before, unlimited = snapshot(spot.folder), resource.RLIM_INFINITY
    resource.prlimit(spot.server.pid, resource.RLIMIT_FSIZE, (100 * KIB, unlimited))
    try:
        assert outcomes(fecstream.repair(spot.url, force=True)) == ["error", "error"]
    finally:
        resource.prlimit(spot.server.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert snapshot(spot.folder) == before
    assert outcomes(fecstream.repair(spot.url, force=True)) == ["repaired", "repaired"]
    assert file.read_bytes() == DATA
    assert {path.stat().st_mode & 0o777 for path in spot.folder.iterdir()} == {0o640}


@FILE_SERVERS
def test_a_folder_that_cannot_be_listed_is_an_error(spot):
    store(spot.folder / "private" / "x.fec", fecstream.encode(DATA))
    worst = fecstream.scrub(spot.url).results[0]
    assert (worst.outcome, worst.path.endswith("/private"), worst.facts) == ("error", True, {})


@on("ftp")
def test_an_ftp_server_without_mlsd(spot):
    spot.server.be_plain()
    spot.put("a folder/two  spaces.fec", flipped(fecstream.encode(DATA), [9000]))
    assert outcomes(fecstream.repair(spot.url)) == ["repaired"]
    assert only(fecstream.verify(spot / "none")).facts == {"absent": True}


@on("sftp")
def test_an_sftp_server_without_posix_rename(spot):
    spot.server.be_plain()
    write(spot / "x.fec", damaged := flipped(fecstream.encode(DATA), [9000]))
    assert "cannot replace a file in one step (posix-rename" in str(
        only(fecstream.repair(spot.url))
    )
    assert (spot.names(), spot.get("x.fec")) == (["x.fec"], damaged)


@on("sftp")
@pytest.mark.parametrize(
    ("lines", "verdict"),
    [
        (["{host} {other}"], "differs"),
        (["{hashed} {other}"], "differs"),
        (["@cert-authority * {other}", "nonsense", "a,[127.0.0.?]:* {other}"], "differs"),
        (["{host} {first}", "@revoked * {first}"], "revoked"),
        (["{host} {other}", "{hashed} {first}"], "known"),
        (["{host} {second}"], "known"),
        (["127.0.0.1 {other}", "*,!{host} {other}", "# {host} {other}"], "unknown"),
    ],
)
def test_a_host_key_is_checked_before_the_password_is_sent(spot, tmp_path, caplog, lines, verdict):
    import asyncssh

    host = "[{}]:{}".format(*spot.server.address.split(":"))
    first, second = (spot.server.home / "keys").read_text().splitlines()
    other = asyncssh.generate_private_key("ssh-ed25519").export_public_key().decode().strip()
    names = {"host": host, "hashed": paramiko.HostKeys.hash_host(host), "other": other}
    text = "\n".join(lines).format(**names, first=first, second=second)
    store(tmp_path / ".ssh/known_hosts", text.encode())
    ssh._warn_once.cache_clear()
    # Another password makes another connection.
    (spot.server.home / "password").write_text(tmp_path.name)
    url = spot.put("x.fec", fecstream.encode(b"data")).replace(PASSWORD, tmp_path.name)
    if verdict in ("differs", "revoked"):
        for result in fecstream.verify([url, f"simplecache::{url}"]):
            assert (result.outcome, verdict in result.details) == ("error", True)
        assert spot.server.logins() == 0
    else:
        assert only(fecstream.verify(url)).outcome == "clean"
    assert caplog.text.count("is not in known_hosts") == (verdict == "unknown")


@on("sftp", "ftp", "http")
def test_a_wrong_password_is_named_and_not_tried_again(spot):
    url = spot.put("x.fec", b"").replace(PASSWORD, "wrong")
    with pytest.raises(PermissionError, match=r"Authentication failed|HTTP 401 Unauthorized"):
        place(url).version()
    assert spot.server.logins() == (spot.kind != "http")


@on("http")
def test_a_forbidden_file_is_not_absent(spot):
    fecstream.protect(store(spot.folder / "forbidden", DATA))
    result = only(fecstream.verify(spot / "forbidden"))
    assert (result.outcome, result.facts) == ("error", {})
    assert result.details == "the server refused it: HTTP 403 Forbidden"


@on("sftp", "ftp", "http")
def test_a_file_in_an_archive_on_a_server(spot):
    with zipfile.ZipFile(spot.folder / "a.zip", "w") as archive:
        archive.writestr("x.fec", fecstream.encode(b"data"))
    result = only(fecstream.verify(f"zip://x.fec::{spot / 'a.zip'}"))
    assert (result.outcome, PASSWORD in repr(result)) == ("clean", False), result


@on("sftp")
def test_writing_through_a_wrapper(spot):
    write(f"dir://x::{spot.url}", DATA)
    assert (spot.names(), spot.get("x")) == (["x"], DATA)


def test_signed_urls_on_a_server_that_ignores_ranges(tmp_path):
    class Signed(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            return self.send_error(403) if "x.fec.parity" in self.path else super().send_head()

    data = DATA * 8
    fecstream.protect(store(tmp_path / "file", data))
    store(tmp_path / "x.fec", hole(9000, 900)(fecstream.encode(data)))
    with serving(functools.partial(Signed, directory=tmp_path)) as address:
        urls = [f"http://{address}/{name}?token={PASSWORD}" for name in ("file", "x.fec", "no")]
        results = fecstream.verify(urls)
        assert [result.outcome for result in results] == ["clean", "repairable", "error"]
        assert PASSWORD not in repr(results)
        with fecstream.open(urls[1]) as file:
            assert file.read() == data
