"""Small calls beside the worst neighbours that a server's default limits allow."""

import contextlib
import itertools
import os
import signal
import threading
import time

import numpy as np

import fecstream
from benchmarks.measure import MIB, Row, random_bytes
from benchmarks.suites.service import SERVE, started
from fecstream_codecs.analysis.channels import Channel

SECONDS, CALLS_AT_ONCE, LIMIT_MS = 4, 8, 100
POLAR = "polar(1024,512,crc=11,list=32)"


def checks(seed):
    """Of a code with 22 checks, whose table of coset leaders is the largest allowed."""
    rows = np.hstack(
        (np.random.default_rng(seed).integers(2, size=(22, 22)), np.eye(22, dtype=int))
    )
    return ";".join("".join(map(str, row)) for row in rows)


def neighbours():
    """Each is a function of a client and of a number that is new at every call."""
    hopeless = b"".join(Channel("bsc(0.06)", 0).transmit([fecstream.encode(bytes(500_000), POLAR)]))
    bulk = b"".join(Channel("bsc(1e-3)", 0).transmit([fecstream.encode(random_bytes(8 * MIB))]))

    def first_use(pipeline):
        return lambda client, n: client.decode(client.encode(b"x", pipeline(n)))

    return {
        "damaged list-32 polar decodes": lambda client, _: client.recover(hopeless),
        "damaged default streams": lambda client, _: client.recover(bulk),
        "new 16-bit Reed-Solomon tables": first_use(lambda n: f"rs({60000 - n},{59200 - n},m=16)"),
        "new random LDPC codes": first_use(lambda n: f"ldpc(regular,16000,8000,seed={n})"),
        "new syndrome tables": first_use(lambda n: f"linear(h={checks(n)})"),
    }


def rows():
    small = random_bytes(1024)
    for name, work in neighbours().items():
        with started(*SERVE) as (address, pid), fecstream.Client(address) as client:
            blob = client.encode(small, "archive")
            time.sleep(2)  # The server loads its other kernels.
            with busy(address, work):
                times, deadline = [], time.perf_counter() + SECONDS
                while (began := time.perf_counter()) < deadline:
                    client.encode(small, "archive") if len(times) % 2 else client.decode(blob)
                    times.append(time.perf_counter() - began)
            os.kill(pid, signal.SIGKILL)  # Its kernels could run on for a minute.
        what = f"p99 of 1 KiB calls beside {CALLS_AT_ONCE} {name}"
        yield Row(
            what, 1e3 * np.percentile(times, 99), "the limit", LIMIT_MS, 1, "ms", at_most=True
        )


@contextlib.contextmanager
def busy(address, work):
    numbers, failures, stopped = itertools.count(), [], threading.Event()

    def keep_calling():
        try:
            while not stopped.is_set():
                work(client, next(numbers))
        except (fecstream.FecError, ValueError) as error:
            failures.extend([] if stopped.is_set() else [error])

    with fecstream.Client(address, retry_for=0) as client:
        threads = [threading.Thread(target=keep_calling) for _ in range(CALLS_AT_ONCE)]
        for thread in threads:
            thread.start()
        yield
        stopped.set()
    for thread in threads:
        thread.join()
    assert not failures, failures[0]
