import contextlib

import pytest

import fecstream
from support import GROUP, KIB, MIB, flipped, overwritten, random_bytes, started_server

DATA = random_bytes(2 * GROUP)
BLOCKS = 'fecstream_blocks_total{{code="rs",outcome="{}"}}'.format


@pytest.mark.parametrize(
    "places",
    [range(10_000, 10_037), range(10_000, 10_000 + 37 * 4200, 4200)],
    ids=["in one frame", "in 37 frames"],
)
def test_damage_37_words_and_corrected_rises_by_37(server, client, places):
    received = flipped(fecstream.encode(DATA), places, 1)
    with server.rises() as rise:
        assert client.decode(received) == DATA
    assert rise[BLOCKS("corrected")] == rise['fecstream_corrected_symbols_total{code="rs"}'] == 37
    assert rise[BLOCKS("clean")] == 2 * 4096 - 37
    assert BLOCKS("uncorrectable") not in rise
    assert rise['fecstream_groups_total{outcome="repaired"}'] == 1
    assert rise['fecstream_correction_load_ratio_count{code="rs"}'] == 2
    assert rise['fecstream_group_duration_seconds_count{operation="decode"}'] == 2
    assert rise['fecstream_bytes_total{direction="in",operation="decode"}'] == len(received)
    assert rise['fecstream_bytes_total{direction="out",operation="decode"}'] == len(DATA)


def test_unary_calls_count_too(server, client):
    coded = fecstream.encode(bytes(223 * 100), "rs(255,223)", raw=True)
    with server.rises() as rise:
        client.decode(flipped(coded, range(0, 37 * 255, 255)), "rs(255,223)", raw=True)
    assert (rise[BLOCKS("corrected")], rise[BLOCKS("clean")]) == (37, 63)


def test_losses_and_statuses(server, client):
    received = overwritten(fecstream.encode(DATA), MIB + 99 * KIB, bytes(300 * KIB))
    with server.rises() as rise, pytest.raises(fecstream.UncorrectableError):
        client.decode(received)
    assert rise[BLOCKS("uncorrectable")] == 4096
    assert rise['fecstream_groups_total{outcome="lost"}'] == 1
    (handled,) = (series for series in rise if series.startswith("grpc_server_handled_total"))
    assert 'grpc_code="DataLoss",grpc_method="Decode"' in handled


def test_series_start_at_zero_and_clients_cannot_add_any():
    with started_server() as server, fecstream.Client(server.address) as client:
        fresh = server.scrape()
        for pipeline in "default", "crc(crc-8,3)|rs(9,5)|interleave(4)", 'evil"label':
            with contextlib.suppress(fecstream.PipelineError):
                client.decode(client.encode(b"data", pipeline))
        assert server.scrape().keys() == fresh.keys()
    counters = {k: v for k, v in fresh.items() if "_total{" in k}
    assert BLOCKS("uncorrectable") in counters
    assert not any(counters.values())
