"""What is interrupted, cancelled or forked goes on correctly, or raises from then on."""

import contextlib
import io
import os
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pytest

import fecstream
import interruptions
from fecstream import FecError
from fecstream.in_process import Local
from fecstream_codecs import engine
from support import GROUP, MIB, random_bytes

DATA = random_bytes(3 * MIB)


@pytest.mark.parametrize("kind", interruptions.KINDS)
def test_an_error_at_a_random_step(kind):
    random = np.random.default_rng(0)
    assert "raises" in {interruptions.interrupted(kind(random), random) for _ in range(25)}


@pytest.mark.parametrize("kind", interruptions.KINDS)
def test_an_error_at_each_of_the_first_and_last_steps(kind):
    """The way into a call and the way out are a small share of its steps, and the hardest."""
    run = kind(np.random.default_rng(1))
    run(counter := interruptions.Interrupter())
    steps = *range(1, 40), *range(counter.steps - 25, counter.steps + 1)
    outcomes = {
        interruptions.outcome(run, interruptions.Interrupter(step, error()))
        for step in steps
        for error in (KeyboardInterrupt, ValueError)
    }
    assert "raises" in outcomes


def test_a_trial_names_its_outcome():
    label = interruptions.interrupted_trial(np.random.default_rng(0))
    assert label.startswith("interrupted ")


@pytest.mark.parametrize("kind", [interruptions.stream, interruptions.frames])
def test_an_error_at_a_random_step_of_a_remote_stream(client, kind):
    random = np.random.default_rng(0)
    assert "raises" in {interruptions.interrupted(kind(random, client), random) for _ in range(20)}


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("coder", [fecstream.Encoder, fecstream.Decoder])
def test_a_signal_handler_raises_during_feed(coder, threads):
    def stop_inside_the_engine(number, frame):
        if "formats" in frame.f_code.co_filename:
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise TimeoutError

    chunk, coder = fecstream.encode(DATA), coder(threads=threads)
    usual = signal.signal(signal.SIGPROF, stop_inside_the_engine)
    try:
        signal.setitimer(signal.ITIMER_PROF, 0.001, 0.001)
        with pytest.raises(TimeoutError):
            list(map(len, map(coder.feed, [chunk] * 1000)))
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, usual)
    for call in lambda: coder.feed(chunk), coder.flush, coder.finish, coder.finish:
        with pytest.raises(FecError, match="interrupted"):
            call()


@pytest.mark.parametrize("taken", [0, 1])
def test_portions_that_are_abandoned(taken):
    portions = (encoder := engine.StreamEncoder()).feed_portions(DATA)
    for _ in range(taken):
        next(portions)
    del portions
    with pytest.raises(FecError, match="interrupted"):
        encoder.finish()


def test_a_call_that_is_refused_does_no_harm():
    encoder, room = fecstream.Encoder(), bytearray(DATA)
    for arguments, options in [
        (["text"], {}),
        ([], {}),
        ([b"x"], {"out": b"read-only"}),
        ([room], {"out": room}),
    ]:
        with pytest.raises((TypeError, ValueError)):
            encoder.feed(*arguments, **options)
    with pytest.raises(fecstream.OutputSizeError) as raised:
        encoder.feed(DATA, out=bytearray(5))
    assert raised.value.output + encoder.finish() == fecstream.encode(DATA)

    encoder, packet = fecstream.Encoder("dvb-ts", raw=True), b"\x47" * 188
    with pytest.raises(fecstream.FormatError):
        encoder.feed(bytes(188))
    assert encoder.feed(packet) + encoder.finish() == fecstream.encode(packet, "dvb-ts", raw=True)


def test_a_packet_or_a_write_that_is_refused_does_no_harm():
    sender, receiver, stored = fecstream.PacketEncoder(), fecstream.PacketDecoder(), io.BytesIO()
    for coder in sender, receiver:
        for arguments in ("text", 0), (b"x", None):
            with pytest.raises(TypeError):
                coder.feed(*arguments)
    with pytest.raises(FecError, match="at most"):
        sender.feed(bytes(17 * MIB), 0)
    assert receiver.feed_many(sender.feed(b"one", 0) + sender.finish(), 0) == [b"one"]

    with fecstream.open(stored, "wb") as file:
        with pytest.raises(TypeError):
            file.write("text")
        file.write(b"one")
    with fecstream.open(io.BytesIO(stored.getvalue())) as file:
        for refused in lambda: file.read("all"), lambda: file.read(-2), lambda: file.seek(-1):
            with pytest.raises((TypeError, ValueError, OSError)):
                refused()
        assert file.read() == b"one"


@pytest.mark.parametrize(
    "error", [KeyError(), KeyboardInterrupt(), fecstream.OutputSizeError(0, b"")]
)
@pytest.mark.parametrize("door", ["local", "encode_stream", "encode_packets", "frames"])
def test_a_stream_whose_source_has_raised_never_ends(client, door, error):
    def source():
        yield b"some"
        raise error

    start = Local().encode_stream if door == "local" else getattr(client, door)
    stream = start(source(), *["ccsds-tm"] * (door == "frames"))
    with pytest.raises(type(error)):
        list(stream)
    for _ in range(2):
        with pytest.raises(FecError):
            next(stream)


def test_a_stream_that_has_lost_data_says_so_again():
    stream = Local().decode_stream([fecstream.encode(DATA)[:MIB]])
    for read in stream.read, stream.read, stream.__next__, stream.portions.__next__:
        with pytest.raises(fecstream.UncorrectableError):
            read()


def test_reading_the_rest_of_a_stream_skips_nothing():
    blob = fecstream.encode(DATA)[1_100_000:]
    stream = Local().decode_stream([blob], salvage=True)
    assert next(stream) + stream.read() == fecstream.recover(blob).data


def test_a_read_that_fails_midway_skips_nothing():
    class Flaky(io.BytesIO):
        fails = False

        def read(self, size=-1):
            if self.fails:
                raise TimeoutError
            return super().read(size)

    with fecstream.open(stored := Flaky(fecstream.encode(DATA * 4))) as file:
        assert file.read(10) == DATA[:10]
        stored.fails = True
        with pytest.raises(TimeoutError):
            file.read(10 * MIB)
        stored.fails = False
        for call in file.read, file.readline, lambda: file.seek(5, os.SEEK_CUR):
            with pytest.raises(FecError, match="interrupted"):
                call()
        assert (file.seek(10), file.read(GROUP)) == (10, DATA[10 : 10 + GROUP])


@pytest.mark.parametrize("mode", ["wb", "ab"])
@pytest.mark.parametrize("wrap", [io.TextIOWrapper, contextlib.closing])
def test_a_wrapper_that_closes_the_file_as_its_block_fails(tmp_path, wrap, mode):
    (path := tmp_path / "x.fec").write_bytes(old := fecstream.encode(b"old"))
    with pytest.raises(KeyError), wrap(file := fecstream.open(path, mode)):  # noqa: PT012
        file.write(b"half")
        raise KeyError
    assert (path.read_bytes(), os.listdir(tmp_path)) == (old, ["x.fec"])


def test_files_are_kept_if_they_are_closed_while_an_error_is_handled(tmp_path):
    class Reporting(contextlib.suppress):
        def __exit__(self, *error):
            with io.TextIOWrapper(fecstream.open(tmp_path / "report", "wb")) as report:
                report.write("kept")
            return True

    with Reporting():
        raise KeyError
    file = fecstream.open(tmp_path / "log", "wb")
    try:
        file.write(b"kept")
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        file.close()
    fecstream.open(tmp_path / "dropped", "wb").write(b"kept")
    assert [fecstream.decode(path.read_bytes()) for path in tmp_path.iterdir()] == [b"kept"] * 3


def forking(before, child, parent, folder=None):
    """Runs in a process of its own, since this one has gRPC's threads. Returns what it printed."""
    script = f"""
import os, sys, fecstream
DATA = bytes(range(251)) * 8000
{textwrap.dedent(before)}
if not os.fork():
    try:
        print({child})
    except fecstream.FecError as error:
        print(error)
    sys.exit()
os.wait()
print({parent})
"""
    command = sys.executable, "-W", "ignore::DeprecationWarning", "-c", script
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=folder)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
REST = "fecstream.decode(start + coder.feed(DATA) + coder.finish()) == 2 * DATA"


@needs_fork
def test_a_threaded_encoder_that_is_busy_at_a_fork():
    before = """
        import threading
        from fecstream_codecs.base import workers
        run, forked = workers._run_oldest, threading.Event()
        def held(jobs):
            job, future = jobs.popleft()
            forked.wait()
            future.set_result(job())
        workers._run_oldest = lambda jobs: threading.Thread(target=held, args=[jobs]).start()
        os.register_at_fork(after_in_parent=forked.set)
        coder, DATA = fecstream.Encoder(threads=2), DATA[:1_000_000]
        start = coder.feed(DATA)
        while coder._engine._engine._workers._unclaimed:
            os.sched_yield()
        workers._run_oldest = run
    """
    child, parent = forking(before, REST, REST)
    assert ("forked" in child, parent) == (True, "True")


@needs_fork
@pytest.mark.parametrize("threads", [1, 2])
def test_an_encoder_that_is_idle_at_a_fork_goes_on_in_both(threads):
    before = f"coder = fecstream.Encoder(threads={threads}); start = coder.feed(DATA)"
    assert forking(before, REST, REST) == ["True", "True"]


@needs_fork
@pytest.mark.parametrize("child", ["file.write(DATA)", "file.close()", "'forked, and left'"])
def test_a_file_that_is_being_written_belongs_to_the_parent(tmp_path, child):
    before = "file = fecstream.open('x.fec', 'wb'); file.write(DATA)"
    parent = "os.listdir(), file.close(), fecstream.open('x.fec').read() == DATA"
    child, parent = forking(before, child, parent, tmp_path)
    assert ("forked" in child, parent) == (True, "[] None True")


@needs_fork
def test_a_remote_stream_belongs_to_the_parent(server):
    before = f"""
        os.environ["GRPC_VERBOSITY"] = "NONE"
        os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"
        sys.exit = lambda: sys.stdout.flush() or os._exit(0)  # gRPC cannot end well in a child.
        start = next(stream := fecstream.Client("{server.address}").encode_stream([DATA]))
    """
    child, parent = forking(
        before, "next(stream)", "fecstream.decode(start + stream.read()) == DATA"
    )
    assert ("forked" in child, parent) == (True, "True")
