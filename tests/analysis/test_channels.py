import numpy as np
import pytest

from fecstream import PipelineError
from fecstream_codecs.analysis.channels import Channel
from support import MIB, cut, damaged

ZEROS = bytes(3 * MIB)


def bits(channel):
    return np.unpackbits(np.frombuffer(damaged(ZEROS, channel), np.uint8))


@pytest.mark.parametrize(
    ("channel", "rate"),
    [("bsc(1e-3)", 1e-3), ("awgn(4)", 0.0125), ("gilbert(1e-3,1e-2,bad=0.2,good=0.01)", 0.3 / 11)],
)
def test_bit_error_rates(channel, rate):
    assert bits(channel).mean() == pytest.approx(rate, rel=0.04)


def test_gilbert_errors_come_in_runs():
    flips = bits("gilbert(1e-4,1e-2,bad=1)").astype(int)
    assert flips.sum() / (np.diff(flips) == 1).sum() == pytest.approx(100, rel=0.1)


def test_bursts_recur_exactly():
    hit = np.flatnonzero(
        np.frombuffer(damaged(ZEROS, "burst(3,every=1MiB,at=1048575,fill=ones)"), "u1")
    )
    assert hit.tolist() == [at for n in (1, 2, 3) for at in range(n * MIB - 1, n * MIB + 2)][:7]


def test_erasures_zero_bytes():
    assert damaged(b"x" * MIB, "erasure(0.1)").count(0) == pytest.approx(MIB / 10, rel=0.02)


def test_slips_insert_and_delete_alike():
    out = damaged(ZEROS, "slip(1e-3)")
    assert len(out) - out.count(0) == pytest.approx(len(ZEROS) / 2000, rel=0.1)
    assert len(ZEROS) - out.count(0) == pytest.approx(len(ZEROS) / 2000, rel=0.1)


def test_damage_depends_on_the_seed_and_not_on_chunks():
    text = "bsc(1e-4) | burst(1KiB) | slip(1e-5,100)"
    chunked = b"".join(Channel(text, 0).transmit(cut(ZEROS, [5, MIB + 9])))
    assert chunked == damaged(ZEROS, text, 0) != damaged(ZEROS, text, 1)


@pytest.mark.parametrize("text", ["bcs(0.1)", "bsc(2)", "bsc(nan)", "burst(9,every=8)"])
def test_impossible_channels_are_refused(text):
    with pytest.raises(PipelineError):
        Channel(text, 0)
