"""A whole simulated point (noise, decoding and counting), beside its decoding alone. One core."""

from functools import partial

import fecstream
from benchmarks.measure import compare
from fecstream_codecs.analysis.simulation.batches import RawTrials

BATCHES = 24
CASES = (
    ("rs(255,223)", "awgn(6)"),
    ("default", "bsc(1e-3)"),
    ("default", "gilbert(1e-5,1e-3)"),
    ("bch(127,92)", "awgn(5)"),
    ("hamming(7,4)", "bsc(0.01)"),
    ("hamming(7,4)", "bsc(0.1)"),
    ("conv(171,133)", "awgn(3)"),
    ("ldpc(wifi,1944,972)", "awgn(2)"),
    ("polar(1024,512)", "awgn(3)"),
)


def decode_all(trials, batches):
    for received in batches * (BATCHES // len(batches)):
        trials.decode(received)


def rows():
    for pipeline, channel in CASES:
        trials = RawTrials(fecstream.Pipeline(pipeline), channel, seed=0, most_words=2**40)
        words, noisy = BATCHES * trials.batch, [trials.receive(index) for index in range(2)]
        yield compare(
            f"simulate `{pipeline}` on `{channel}`",
            partial(fecstream.simulate, pipeline, channel, words=words, errors=0, threads=1),
            words * trials.words.bits / 8,
            "its decoder alone",
            partial(decode_all, trials, noisy),
            target=0.33,
        )
