import fcntl
import json
import os
import pty
import shlex
import signal
import stat
import subprocess
import sys
import termios

import pytest

import fecstream
from support import FECSTREAM, GROUP, KIB, MIB, cli, damaged, eventually, overwritten, random_bytes

DATA = random_bytes(3 * MIB)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def blob():
    return fecstream.encode(DATA)


@pytest.fixture(scope="module")
def ruined(blob):
    return overwritten(blob, 1200 * KIB, bytes(300 * KIB))


@pytest.fixture(params=["local", "remote"])
def where(request):
    return (
        ("--server", request.getfixturevalue("server").address) if request.param == "remote" else ()
    )


def test_the_main_job(folder, server):
    (folder / "dir").mkdir()
    (folder / "dir/file").write_bytes(DATA)
    command = shlex.join(FECSTREAM)
    script = f"""set -eo pipefail
        tar c dir | {command} encode --server {server.address} > dir.fec
        {command} corrupt dir.fec -o hit.fec --channel 'bsc(1e-4) | burst(32KiB)' --seed 7
        rm -r dir
        {command} decode hit.fec -o - | tar x"""
    result = subprocess.run(["bash", "-c", script], capture_output=True, check=True)
    assert (folder / "dir/file").read_bytes() == DATA
    assert b"repaired" in result.stderr


def test_files_keep_zstds_habits(folder, blob):
    source = folder / "f"
    source.write_bytes(DATA)
    source.chmod(0o640)
    os.utime(source, (1, 12345))
    cli("encode", "f")
    assert (folder / "f.fec").read_bytes() == blob
    assert "use -f" in cli("decode", "f.fec", expect=2).messages
    source.write_bytes(b"changed")
    cli("decode", "f.fec", "-f", "--threads", "2")
    assert source.read_bytes() == DATA
    assert (stat.S_IMODE(source.stat().st_mode), source.stat().st_mtime) == (0o640, 12345)
    assert "both the input and the output" in cli("encode", "f", "-fo", "f", expect=2).messages
    assert sorted(os.listdir()) == ["f", "f.fec"]


def test_past_the_limit(folder, ruined, where):
    (folder / "x.fec").write_bytes(ruined)
    assert f"[{GROUP}, {2 * GROUP})" in cli("decode", "x.fec", *where, expect=1).messages
    assert os.listdir() == ["x.fec"]
    assert cli("decode", *where, input=ruined, expect=1).stdout == DATA[:GROUP]
    report = json.loads(cli("decode", "x.fec", "--salvage", "--json", *where, expect=1).stdout)
    assert (report["status"], report["lost_ranges"]) == ("lost", [[GROUP, 2 * GROUP]])
    assert (folder / "x").read_bytes() == overwritten(DATA, GROUP, bytes(GROUP))


def test_verify_goes_on_and_exits_with_the_worst(folder, blob, ruined, where):
    for name, content in ("clean", blob), ("hit", damaged(blob, "bsc(1e-6)")), ("lost", ruined):
        (folder / name).write_bytes(content)
    cli("verify", "clean", *where)
    assert b"repairable" in cli("verify", "clean", "hit", *where, expect=3).stdout
    lines = cli("verify", "absent", "lost", "hit", "--json", *where, expect=1).stdout.splitlines()
    assert [json.loads(line).get("status") for line in lines] == [None, "lost", "repaired"]


def test_json_goes_aside_when_data_takes_standard_output(blob):
    result = cli("decode", "--json", input=damaged(blob, "bsc(1e-6)"))
    report = json.loads(result.stderr)
    assert (result.stdout, report["status"], report["verified"]) == (DATA, "repaired", True)


def test_inspect(blob):
    facts = json.loads(cli("inspect", "--json", input=blob[5000:]).stdout)
    assert (facts["pipeline"], facts["data_bytes"]) == (str(fecstream.Pipeline()), len(DATA))
    assert b"clean" in cli("inspect", input=blob).stdout


def test_codes(where):
    listing = json.loads(cli("codes", "--json", *where).stdout)
    assert {"default", "light", "archive"} <= {preset["name"] for preset in listing["presets"]}
    assert b"rs(n,k," in cli("codes", *where).stdout


def test_raw_mode_and_length(where):
    raw = "--raw", "-p", "rs(255,243)", *where
    coded = cli("encode", *raw, input=b"hello world").stdout
    assert coded[11:].hex() == "3f4179b2bcdc0171b9e3e23d"
    assert cli("decode", *raw, "--length", "5", input=coded).stdout == b"hello"
    assert "truncated" in cli("decode", *raw, "--length", "1KiB", input=coded, expect=1).messages


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["encode", "absent"], "absent: No such file"),
        (["encode", "."], "Is a directory"),
        (["encode", "f", "-o", "no/such/out"], "no/such/out: No such file"),
        (["encode", "f", "-o", "/dev/full"], "No space left"),
        (["encode", "f", "-p", "rs(256,248)"], "from 2 to 255"),
        (["encode", "f", "--server", "127.0.0.1:1"], "cannot reach a server at 127.0.0.1:1"),
        (["decode", "f"], "name the output with -o"),
        (["decode", "f", "-o", "out"], "f: the input is not a fecstream container"),
        (["decode", "f", "-o", "out", "--raw"], "name its pipeline"),
        (["corrupt", "f", "-o", "out", "-c", "bcs(0.1)"], "did you mean 'bsc'"),
        (["serve", "--listen", "nowhere"], "write HOST:PORT"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_input_names_the_cause_and_leaves_nothing(folder, arguments, cause):
    (folder / "f").write_bytes(b"plain text")
    assert cause in cli(*arguments, expect=2).messages
    assert os.listdir() == ["f"]


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
@pytest.mark.slow
def test_unusual_file_names(locale):
    names = ["漢字🙂".encode(), "\xe9".encode(), "e\u0301".encode(), b"\xe9\x1b[31m", b"-dash"]
    environment = os.environ | {"LC_ALL": locale}
    name = b"-" + b" ".join(names)
    with open(name, "wb") as file:  # noqa: PTH123
        file.write(b"content")
    cli("encode", "--", name, env=environment)
    assert b"\x1b" not in cli("verify", "--", name + b".fec", env=environment).stdout
    assert cli("decode", "-o", "-", "--", name + b".fec", env=environment).stdout == b"content"


def test_a_closed_pipe_ends_quietly(folder, blob, where):
    (folder / "x.fec").write_bytes(blob)
    reader, writer = os.pipe()
    os.close(reader)
    result = cli("decode", "x.fec", "-o", "-", *where, stdout=writer, expect=141)
    os.close(writer)
    assert not result.messages


def test_a_terminal_gets_a_progress_bar_and_no_binary(folder):
    (folder / "[bold]f").write_bytes(DATA)
    ours, theirs = pty.openpty()
    assert "terminal" in cli("encode", input=b"x", stdout=theirs, expect=2).messages
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run([*FECSTREAM, "encode", "[bold]f"], stderr=theirs, env=environment, check=True)
    shown = os.read(ours, 65536)
    os.close(ours), os.close(theirs)
    assert b"[bold]f" in shown
    assert b"/3.0 MiB" in shown


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_an_interrupted_command_leaves_no_file(number, where):
    command = [*FECSTREAM, "encode", "-o", "out", *where]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(DATA)
        process.stdin.flush()
        eventually(lambda: fcntl.ioctl(process.stdin, termios.FIONREAD, bytes(4)) == bytes(4))
        process.send_signal(number)
        assert process.wait(30) == 128 + number
        assert b"Traceback" not in process.stderr.read()
    assert os.listdir() == []


def test_help_and_remote_commands_never_import_numba(server):
    for arguments in ["--help"], ["encode", "--server", server.address]:
        command = [sys.executable, "-X", "importtime", *FECSTREAM[1:], *arguments]
        imports = subprocess.run(command, input=b"x", capture_output=True, check=True).stderr
        assert b"typer" in imports
        assert b"numba" not in imports


@pytest.mark.parametrize("size", [None, 0, 3000])
@pytest.mark.slow
def test_demo(folder, size):
    (folder / "f").write_bytes(DATA[:size])
    shown = cli("demo", *([] if size is None else ["f"])).stdout.decode()
    assert "identical to the original" in shown
    assert 'fecstream_blocks_total{code="rs",outcome="corrected"}' in shown


def test_several_inputs_go_on_after_a_failure(folder, ruined):
    for name in "abc":
        (folder / name).write_text(name * 9)
    assert "absent: No such file" in cli("encode", "a", "absent", "b", "c", expect=2).messages
    assert cli("decode", "a.fec", "b.fec", "-o", "-").stdout == b"a" * 9 + b"b" * 9
    assert "one input" in cli("decode", "a.fec", "b.fec", "-o", "out", expect=2).messages
    (folder / "x.fec").write_bytes(ruined)
    (folder / "c").unlink()
    lines = cli("decode", "a.fec", "x.fec", "b", "c.fec", "--json", expect=1).stdout.splitlines()
    reports = [json.loads(line) for line in lines]
    assert [(r["path"], r["status"]) for r in reports] == [("x.fec", "lost"), ("c.fec", "clean")]
    assert list(reports[1]["codes"]) == ["rs"]
    assert (folder / "c").read_text() == "c" * 9


def test_padding_needs_its_flag(blob, where):
    padded = blob + bytes(200 * KIB)
    message = cli("decode", *where, input=padded, expect=1).messages
    assert "is whole" in message
    assert "--padded" in message
    result = cli("decode", "--padded", *where, input=bytes(100 * KIB) + padded + padded)
    assert (result.stdout, result.messages) == (DATA + DATA, "")


@pytest.mark.parametrize(
    "change", [lambda path: os.truncate(path, MIB), lambda path: os.utime(path, (1, 1))]
)
def test_a_source_that_changes_is_not_sealed(folder, change):
    (folder / "f").write_bytes(DATA * 4)
    command = [*FECSTREAM, "encode", "f", "-o", "-", "-T", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        written = process.stdout.read(1)  # It cannot get far before more is read.
        change(folder / "f")
        written += process.stdout.read()
        assert process.wait(60) == 2
        assert b"f: it was modified while it was being read" in process.stderr.read()
    assert fecstream.recover(written).report.truncated


def test_a_sparse_image_stays_sparse(folder):
    (folder / "image.fec").write_bytes(fecstream.encode(b"boot" + bytes(8 * MIB)))
    cli("decode", "image.fec")
    status = (folder / "image").stat()
    assert (status.st_size, status.st_blocks * 512 < MIB) == (8 * MIB + 4, True)


def test_no_output_replaces_another_input(folder):
    (folder / "k").write_text("new")
    (folder / "k.fec").write_text("old")
    assert "k.fec is an input" in cli("encode", "k", "k.fec", "-f", expect=2).messages
    assert fecstream.decode((folder / "k.fec.fec").read_bytes()) == b"old"


def test_a_joined_output_stops_at_its_first_gap(folder):
    encoder = fecstream.Encoder("live")
    (folder / "cut.fec").write_bytes(encoder.feed(b"cut") + encoder.flush())
    (folder / "x.fec").write_bytes(fecstream.encode(b"x"))
    inputs = "x.fec", "cut.fec", "x.fec", "-o", "-"
    result = cli("decode", *inputs, expect=1)
    assert (result.stdout, "lacks its end" in result.messages) == (b"xcut", True)
    assert cli("decode", *inputs, "--salvage", expect=1).stdout == b"xcutx"


def test_a_quiet_verify_tells_of_repairable_damage_only_by_its_status(folder, blob):
    (folder / "f.fec").write_bytes(overwritten(blob, 50 * KIB, bytes(KIB)))
    result = cli("verify", "-q", "f.fec", expect=3)
    assert (result.stdout, result.messages) == (b"", "")
    assert b"f.fec" in cli("scrub", "-q", ".", expect=3).stdout
    assert b"only as exit status 3" in b" ".join(cli("verify", "--help").stdout.split())


@pytest.mark.parametrize("flags", [[], ["--salvage"]])
def test_a_truncated_pipe_gets_one_message(blob, flags):
    result = cli("decode", "-o", "out", *flags, input=blob[:9000], expect=1)
    (message,) = result.messages.splitlines()
    assert "lost: the input is truncated" in message


def test_a_loss_in_an_open_pipe_is_told_at_once_and_salvage_is_advised_once(blob):
    command, pipe = [*FECSTREAM, "decode", "-o", "out"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stderr=pipe) as process:
        process.stdin.write(overwritten(blob, 100 * KIB, bytes(300 * KIB)))
        process.stdin.flush()
        notice = next(line for line in process.stderr if b"lost" in line)
        process.stdin.close()
        summary = process.stderr.read().decode()
    assert b"--salvage would go on" in notice
    assert summary == f"fecstream: standard input: lost: could not recover bytes [0, {GROUP})\n"


INTERRUPTED_AT_AN_IMPORT = """
import runpy, signal, sys
module = sys.argv.pop(1)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(
    lambda event, facts: event == "import" and facts[0] == module
    and signal.raise_signal(signal.SIGINT)
)
runpy.run_module("fecstream", run_name="__main__")
"""


@pytest.mark.parametrize("module", ["typer", "fecstream.cli.console", "numpy", "numba"])
def test_an_interrupt_while_importing_ends_quietly(module):
    command = [sys.executable, "-c", INTERRUPTED_AT_AN_IMPORT, module, "encode", "-o", "out"]
    result = subprocess.run(command, input=b"x", capture_output=True)
    assert (result.returncode, result.stderr.strip(), os.listdir()) == (130, b"", [])
