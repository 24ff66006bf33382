"""Trials that interrupt a coder, a stream or a file at a random step, and then try to go on.

The caller repeats the call that was interrupted. The result must then be right, or every later
call must raise.
"""

import contextlib
import gc
import io
import math
import sys
import tempfile
from pathlib import Path

import fecstream
from fecstream.in_process import Local
from support import KIB, cut, damaged

PIPELINES = "rs(255,223,depth=16)", "rs(255,223,depth=16)", "light", "default"
RAW_PIPELINES = "rs(255,223)", "hamming(7,4) | interleave(8)"
FRAMED = "rs(255,223) | sync(0x1acffc1d,size=255)"


class Stopped(BaseException):
    pass


ERRORS = KeyboardInterrupt, MemoryError, TimeoutError, ValueError, SystemExit, Stopped


class Interrupter:
    """Raises `error` at one step of our own code: a function's start, a line, or a return."""

    def __init__(self, at=math.inf, error=None):
        self._at, self.error, self.steps = at, error, 0

    @contextlib.contextmanager
    def armed(self):
        before, hook = sys.gettrace(), sys.unraisablehook
        sys.unraisablehook = lambda _: None  # Python drops an error in a generator that it closes.
        gc.disable()  # What it finalises would count as steps.
        sys.settrace(self._trace)
        try:
            yield
        finally:
            sys.settrace(before)
            gc.enable()
            sys.unraisablehook = hook

    def _trace(self, frame, event, _):
        is_ours = frame.f_globals.get("__name__", "").startswith("fecstream")
        if not is_ours or frame.f_code.co_name == "__del__":
            return None
        # What comes once a call has returned is the caller's to deal with.
        has_returned = event == "return" and frame.f_back.f_globals is globals()
        if event != "exception" and not has_returned:
            self.steps += 1
            if self.steps == self._at:
                raise self.error
        return self._trace


class RefusedError(Exception):
    """The thing under test has raised, and has shown that it goes on raising."""


def persisting(interrupter, last):
    """A function that makes a call, and once more if it is interrupted.

    `last` is the call that would give the thing its end.
    """

    def attempt(call, *arguments):
        try:
            with interrupter.armed():
                return call(*arguments)
        except BaseException as error:
            if error is not interrupter.error:
                raise
        with contextlib.suppress(fecstream.FecError):
            return call(*arguments)
        with contextlib.suppress(fecstream.FecError):
            last()
            raise AssertionError("it raised, and then ended as if whole")
        raise RefusedError

    return attempt


def _data(random, most=120 * KIB):
    return random.bytes(int(random.integers(1, most)))


def _chunks(random, data):
    return cut(data, random.integers(0, len(data) + 1, random.integers(5)).tolist())


def _pick(random, choices):
    return choices[random.integers(len(choices))]


def _coding(random):
    """The pipeline, whether it is raw, the data, what is sent, and what arrives."""
    raw = bool(random.integers(3) == 0)
    pipeline, data = _pick(random, RAW_PIPELINES if raw else PIPELINES), _data(random)
    sent = fecstream.encode(data, pipeline, raw=raw)
    noisy = not raw and random.integers(2)
    arrived = damaged(sent, "bsc(1e-5)", int(random.integers(2**32))) if noisy else sent
    return pipeline, raw, fecstream.decode(sent, pipeline, raw=raw), sent, arrived


def _through(make, chunks, expected):
    def run(interrupter):
        attempt = persisting(interrupter, (coder := make()).finish)
        parts = [attempt(coder.feed, chunk) for chunk in chunks]
        assert b"".join([*parts, attempt(coder.finish)]) == expected

    return run


def encoder(random):
    pipeline, raw, data, sent, _ = _coding(random)
    options = {"raw": raw, "threads": int(random.integers(1, 3))}
    return _through(lambda: fecstream.Encoder(pipeline, **options), _chunks(random, data), sent)


def decoder(random):
    pipeline, raw, data, _, arrived = _coding(random)
    options = {"raw": raw, "threads": int(random.integers(1, 3))}
    return _through(lambda: fecstream.Decoder(pipeline, **options), _chunks(random, arrived), data)


def _messages(random):
    return [random.bytes(int(size)) for size in random.integers(0, 4000, random.integers(1, 8))]


def _packets(messages, interrupter):
    sender = fecstream.PacketEncoder(stream=1)
    attempt, packets = persisting(interrupter, sender.finish), []
    for number, message in enumerate(messages):
        packets += attempt(sender.poll, number * 0.02)
        packets += attempt(sender.feed, message, number * 0.02)
    return packets + attempt(sender.flush) + attempt(sender.finish)


def packet_encoder(random):
    expected = _packets(messages := _messages(random), Interrupter())

    def run(interrupter):
        assert _packets(messages, interrupter) == expected

    return run


def packet_decoder(random):
    packets = _packets(messages := _messages(random), Interrupter())
    del packets[random.integers(1, len(packets))]
    together = int(random.integers(len(packets)))

    def run(interrupter):
        attempt = persisting(interrupter, (receiver := fecstream.PacketDecoder()).finish)
        got = attempt(receiver.feed_many, packets[:together], 0)
        for packet in packets[together:]:
            got += attempt(receiver.feed, packet, 0)
        assert got + attempt(receiver.poll, 0) + attempt(receiver.finish) == messages

    return run


def _all_of(items, interrupter):
    attempt = persisting(interrupter, lambda: list(items))
    return list(iter(lambda: attempt(next, items, None), None))


def stream(random, codec=None):
    pipeline, raw, data, _, arrived = _coding(random)
    chunks, at_once = _chunks(random, arrived), random.integers(2)

    def run(interrupter):
        output = (codec or Local()).decode_stream(chunks, pipeline, raw=raw)
        if at_once:
            assert persisting(interrupter, output.read)(output.read) == data
        else:
            assert b"".join(_all_of(output, interrupter)) == data

    return run


def frames(random, codec=fecstream):
    data = random.bytes(223 * int(random.integers(1, 12)))
    chunks = _chunks(random, fecstream.encode(data, FRAMED, raw=True))

    def run(interrupter):
        found = _all_of(codec.frames(chunks, FRAMED), interrupter)
        assert b"".join(frame.data for frame in found) == data

    return run


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def reading(random):
    data, kind = _data(random, 200 * KIB), _pick(random, (io.BytesIO, Pipe))
    blob, size = fecstream.encode(data, _pick(random, PIPELINES)), int(random.integers(5, 90)) * 999
    name, *arguments = _pick(random, [["read"], ["read", size], ["read1"], ["readlines", size]])

    def run(interrupter):
        with fecstream.open(kind(blob)) as file:
            attempt, parts = persisting(interrupter, file.read), []
            try:
                parts.append(attempt(file.readline))
                while part := attempt(getattr(file, name), *arguments):
                    parts += part if name == "readlines" else [part]
            except RefusedError:
                if file.seekable():
                    file.seek(len(start := b"".join(parts)))
                    assert start + file.read() == data
                raise
            assert b"".join(parts) == data

    return run


def writing(random):
    pipeline, mode = _pick(random, PIPELINES), _pick(random, ("wb", "ab"))
    chunks, old = _chunks(random, data := _data(random)), fecstream.encode(b"old", pipeline)
    whole = fecstream.encode(b"old" * (mode == "ab") + data, pipeline)

    def run(interrupter):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "x.fec")).write_bytes(old)
            file = fecstream.open(path, mode, pipeline)
            attempt = persisting(interrupter, file.close)
            try:
                for chunk in chunks:
                    attempt(file.write, chunk)
                persisting(interrupter, _refuse)(file.close)
            except (RefusedError, fecstream.FecError) as error:
                assert path.read_bytes() in (old, whole)
                raise RefusedError from error
            assert path.read_bytes() == whole

    return run


def _refuse():
    raise fecstream.FecError


def text(random):
    """The wrapper holds text from earlier calls, and drops it if our `write` raises."""
    lines = ["x" * int(size) + "\n" for size in random.integers(0, 9000, 12)]

    def run(interrupter):
        file = io.TextIOWrapper(fecstream.open(stored := io.BytesIO(), "wb", PIPELINES[0]), "ascii")
        try:
            for line in lines:
                persisting(interrupter, file.close)(file.write, line)
            file.close()
        except (RefusedError, fecstream.FecError):
            assert fecstream.recover(stored.getvalue()).report.truncated
            raise RefusedError from None
        assert fecstream.decode(stored.getvalue()).decode() == "".join(lines)

    return run


KINDS = encoder, decoder, packet_encoder, packet_decoder, stream, frames, reading, writing, text


def outcome(run, interrupter):
    try:
        run(interrupter)
    except RefusedError:
        return "raises"
    return "goes on"


def interrupted(run, random):
    """Once undisturbed, to count the steps, and once with an error at one of them."""
    run(counter := Interrupter())
    error = _pick(random, ERRORS)()
    return outcome(run, Interrupter(random.integers(counter.steps + 1) + 1, error))


def interrupted_trial(random) -> str:
    """Takes a numpy Generator. Raises AssertionError if the outcome is wrong."""
    kind = _pick(random, KINDS)
    return f"interrupted {kind.__name__.replace('_', ' ')} {interrupted(kind(random), random)}"
