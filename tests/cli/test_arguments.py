"""An output goes where the user said, and no argument is ignored in silence."""

import io
import json
import os
import stat
import subprocess
from pathlib import Path

import pytest
import typer

import fecstream
from fecstream.cli.app import app
from lossy import address_of, udp_socket
from support import FECSTREAM, cli, random_bytes

DATA = random_bytes(20_000) + bytes(40_000)
BLOB = fecstream.encode(DATA)
EARLIER = b"earlier\n"
needs_proc = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux's /proc")


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tree").mkdir()
    Path("tree/a").write_bytes(DATA)
    Path("a.fec").write_bytes(BLOB)
    Path("log").write_bytes(EARLIER)


def added_to_log():
    log = Path("log").read_bytes()
    assert log.startswith(EARLIER)
    return log.removeprefix(EARLIER)


def shell(arguments):
    script = f'"$@" {arguments}'
    done = subprocess.run(["sh", "-c", script, "-", *FECSTREAM], capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


@needs_proc
@pytest.mark.parametrize(
    "output",
    [
        "-f -o /dev/stdout >> log",
        "-o /dev/stderr 2>> log",
        "-o /dev/fd/7 7>> log",
        "-o /proc/self/fd/1 >> log",
        "-o tree/link >> log",
        "-o file:///dev/stdout >> log",
    ],
)
def test_a_descriptor_is_appended_to_by_any_name(output):
    Path("tree/link").symlink_to("../link")
    Path("link").symlink_to("/dev/stdout")
    shell(f"decode a.fec {output}")
    assert added_to_log() == DATA


@needs_proc
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("encode tree/a", BLOB),
        ("join shards", DATA),
        ("corrupt tree/a -c 'bsc(0)'", DATA),
        ("repair a.fec", BLOB),
        ("repair tree/a --store store", DATA),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_command_appends_and_keeps_its_report_apart(command, expected):
    fecstream.split("tree/a", "shards", k=2, m=1)
    fecstream.protect("tree", store="store")
    done = shell(f"{command} --json -o /dev/stdout >> log")
    assert (added_to_log() == expected, "path" in json.loads(done.stderr)) == (True, True)


@needs_proc
def test_metrics_and_a_frame_log_are_appended():
    shell("scrub . -q --metrics /dev/fd/7 7>> log")
    assert b"fecstream_scrub_files" in (metrics := added_to_log())
    Path("pass").write_bytes(fecstream.encode(DATA[:223], "ccsds-tm", raw=True))
    shell("decode --raw -p ccsds-tm pass --frame-log /dev/fd/7 -o /dev/fd/8 7>> log 8>> a.fec")
    assert json.loads(added_to_log().removeprefix(metrics))["status"] == "clean"
    assert Path("a.fec").read_bytes() == BLOB + DATA[:223]


@needs_proc
def test_a_descriptor_that_is_not_open_is_refused():
    assert "/dev/fd/3: No such" in cli("decode", "a.fec", "-fo", "/dev/fd/3", expect=2).messages
    assert Path("a.fec").read_bytes() == BLOB


@needs_proc
def test_another_process_keeps_its_log():
    with Path("log").open("ab") as log:
        cli("decode", "a.fec", "-o", f"/proc/{os.getpid()}/fd/{log.fileno()}")
    assert added_to_log() == DATA


@needs_proc
def test_the_library_writes_where_a_descriptor_stands():
    shards = fecstream.split(io.BytesIO(DATA), "shards", k=2, m=1)
    with Path("log").open("r+b", buffering=0) as log:
        name = f"/dev/fd/{log.fileno()}"
        for mode in "ab", "wb":
            with fecstream.open(name, mode) as file:
                file.write(DATA)
        fecstream.join(shards, name)
        fecstream.repair("a.fec", output=name)
        log.write(b"later")
    assert added_to_log() == BLOB + BLOB + DATA + BLOB + b"later"


def test_a_named_pipe_is_written_to_and_not_replaced():
    os.mkfifo("pipe")
    Path("a.fec").write_bytes(blob := fecstream.encode(b"precious"))
    with io.FileIO(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        fecstream.repair("a.fec", output="pipe", force=True)
        assert (pipe.read(), stat.S_ISFIFO(Path("pipe").stat().st_mode)) == (blob, True)


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("encode tree/a -o a -o b", "--output"),
        ("encode tree/a --output=a -fob", "--output"),
        ("send tree/a --to 127.0.0.1:1 --to 127.0.0.1:2", "--to"),
        ("split tree/a -k 2 -m 1 -o a --name b --name c", "--name"),
    ],
)
def test_a_repeated_option_is_refused(command, flag):
    assert f"{flag} " in (messages := cli(*command.split(), expect=2).messages)
    assert "given 2 times" in messages
    assert sorted(os.listdir()) == ["a.fec", "log", "tree"]


def test_that_holds_for_every_option_of_every_command():
    repeatable = set()
    for name, command in typer.main.get_command(app).commands.items():
        for option in (p for p in command.params if p.param_type_name == "option"):
            flag = option.opts[0]
            if option.multiple:
                repeatable.add(f"split {flag}" if name == "split" else flag)
            elif option.secondary_opts or not option.is_flag:
                twice = [flag, *option.secondary_opts] if option.is_flag else [flag, "1"] * 2
                with pytest.raises(Exception, match="given 2 times"):
                    command.make_context(name, twice)
    assert repeatable == {"--exclude", "--channel", "split --output"}


def test_switches_and_lists_may_be_repeated():
    result = cli("verify", ".", "-q", "-q", "--exclude", "a", "--exclude", "log", "--strict")
    assert result.messages == ""


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("decode a.fec -p light", "--pipeline"),
        ("encode tree/a --flush-after 1s", "--flush-after"),
        ("encode tree/a -T 2 --server {server}", "--threads"),
        ("verify - --store store", "--store"),
        ("verify - --exclude a", "--exclude"),
        ("inspect - --store store", "--store"),
        ("scrub tree --store store --padded", "--padded"),
        ("protect tree --store store --update --prune", "--prune"),
        ("send log --to {link} --ttl 5", "--ttl"),
        ("analyze --cyclic 7 --full", "--full"),
    ],
)
def test_an_option_that_has_no_effect_gets_a_warning(server, command, flag):
    fecstream.protect("tree", store="store")
    with udp_socket() as link:
        arguments = command.format(server=server.address, link=address_of(link)).split()
        assert f"warning: {flag} has no effect" in cli(*arguments, input=BLOB).messages


def test_json_stays_alone_on_standard_error():
    result = cli("decode", "-p", "light", "--json", input=BLOB)
    assert (result.stdout, json.loads(result.messages)["status"]) == (DATA, "clean")


@pytest.mark.parametrize(
    "arguments",
    [
        ["--{}"],
        ["{}"],
        ["decode", "--{}"],
        ["decode", "--threads", "{}"],
        ["decode", "--length", "{}"],
        ["codes", "a", "{}"],
    ],
)
def test_usage_errors_escape_what_they_echo(arguments):
    typed = "x\u202e\x1b[31m\ry\nz"
    messages = cli(*(word.format(typed) for word in arguments), expect=2).messages
    assert messages.replace("\n", "").isprintable()
    assert "\nz" not in messages
