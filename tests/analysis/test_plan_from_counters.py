"""Damage real traffic, plan from a server's counters, and send the plan over the same channel."""

import numpy as np
import pytest

import fecstream
from serving import server_here
from support import MIB, damaged, random_bytes

DATA = random_bytes(12 * MIB)
CUT_PIECES = "1% of 1,400-byte pieces cut out"
CHANNELS = [
    "bsc(1e-5)",
    "bsc(2e-3)",
    "erasure(0.01)",
    "burst(100KiB,every=1MiB)",
    "bsc(1e-4) | burst(32KiB,every=1MiB)",
    "burst(200KiB,every=4MiB)",
    "bsc(1e-5) | slip(2e-6,size=100)",
    "gilbert(1e-6,1e-3)",
    "bsc(1e-4) | burst(8KiB,every=256KiB) | slip(1e-6)",
    CUT_PIECES,
]


def through(channel, blob, seed):
    if channel != CUT_PIECES:
        return damaged(blob, channel, seed)
    rng = np.random.default_rng(seed)
    return b"".join(blob[at : at + 1400] for at in range(0, len(blob), 1400) if rng.random() > 0.01)


def plan_after(*traffic):
    with server_here() as server, fecstream.Client(server.address) as client:
        for blob in traffic:
            client.recover(blob)
        return fecstream.plan(source=f"http://{server.metrics_address}", size=len(DATA))


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.slow
def test_the_planned_pipeline_survives_the_channel(channel, tmp_path):
    (worn := tmp_path / "worn").write_bytes(through(channel, fecstream.encode(DATA), 0))
    plan = plan_after(worn.read_bytes())
    assert plan.channel == fecstream.plan(source=worn, size=len(DATA)).channel
    blob = fecstream.encode(DATA, plan.pipeline)
    assert [fecstream.decode(through(channel, blob, seed)) == DATA for seed in (1, 2)] == [True] * 2
    if "burst(32KiB" in channel:
        assert plan.overhead < 1.5 * fecstream.plan(channel, size=len(DATA)).overhead


def test_clean_traffic_does_not_hide_a_bad_link():
    bad = damaged(fecstream.encode(DATA[:MIB]), "bsc(1e-3)")
    channel = plan_after(fecstream.encode(DATA), bad).channel
    assert 1e-3 <= float(channel.removeprefix("bsc(").removesuffix(")")) < 2e-3


def test_raw_traffic_gives_no_bound():
    with server_here() as server, fecstream.Client(server.address) as client:
        client.decode(client.encode(DATA[:MIB], "dvb-rs", raw=True), "dvb-rs", raw=True)
        with pytest.raises(fecstream.FecError, match=r"raw.*no bound"):
            fecstream.plan(source=f"http://{server.metrics_address}")
