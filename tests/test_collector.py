"""Decoding in a user's own process reaches its metrics, its log, and the reports of its files."""

import contextlib
import io
import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import numpy as np
import pytest
import zarr
from prometheus_client import CollectorRegistry, generate_latest

import fecstream
from fecstream.plugins.zarr import FecStreamCodec
from fecstream_codecs.base.witness import Witness
from support import GROUP, KIB, MIB, cli, damaged, flipped, overwritten, random_bytes

DATA = random_bytes(3 * GROUP)
BLOB = fecstream.encode(DATA)
REPAIRABLE = flipped(BLOB, range(10_000, 10_037))
LOST = overwritten(BLOB, MIB + 99 * KIB, bytes(300 * KIB))
GROUPS = 'fecstream_groups_total{{outcome="{}"}}'.format
CORRECTED = 'fecstream_blocks_total{code="rs",outcome="corrected"}'
MARGIN = "fecstream_worst_margin_ratio"
LOSSES = 'fecstream_source_losses_total{{client="other",pipeline="{}"}}'.format


@pytest.fixture
def scrape(monkeypatch):
    """Gives the series of a new collector that are not zero."""
    monkeypatch.setattr(Witness, "counts", None)
    registry = CollectorRegistry()
    registry.register(fecstream.collector())

    def series():
        lines = generate_latest(registry).decode().splitlines()
        pairs = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {
            name: float(value)
            for name, value in pairs
            if value != "0.0" and not ("margin" in name and value == "2.0")
        }

    return series


@pytest.fixture
def told(caplog):
    caplog.set_level(logging.INFO, "fecstream")
    return lambda: [(r.levelname, r.getMessage()) for r in caplog.records if hasattr(r, "report")]


def in_pieces(blob):
    decoder = fecstream.Decoder()
    for start in range(0, len(blob), 100 * KIB):
        decoder.feed(blob[start : start + 100 * KIB])
    decoder.finish()


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def through_fsspec(blob):
    Path("a.fec").write_bytes(blob)
    with fsspec.open("a.fec", compression="fecstream") as file:
        file.read()


def verified(blob):
    Path("a.fec").write_bytes(blob)
    fecstream.verify("a.fec")


DOORS = {
    "decode": fecstream.decode,
    "recover": fecstream.recover,
    "Decoder": in_pieces,
    "open": lambda blob: fecstream.open(io.BytesIO(blob)).read(),
    "a pipe": lambda blob: fecstream.open(Pipe(blob)).read(),
    "fsspec": through_fsspec,
    "verify": verified,
}


@pytest.fixture(params=DOORS)
def decode(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return DOORS[request.param]


def test_a_repair_is_counted_and_told_once(decode, scrape, told):
    decode(BLOB)
    assert (scrape()[GROUPS("clean")], scrape()[MARGIN], told()) == (3, 1, [])
    decode(REPAIRABLE)
    found = scrape()
    assert (found[GROUPS("clean")], found[GROUPS("repaired")], found[CORRECTED]) == (5, 1, 37)
    assert found[MARGIN] == fecstream.recover(REPAIRABLE).report.margin < 1
    (level, line), _ = told()
    assert (level, " 37 symbols in 37 of " in line) == ("WARNING", True)


@pytest.mark.parametrize(("blob", "groups"), [(LOST, 1), (BLOB[: 2 * MIB], 0)], ids=["hole", "cut"])
def test_a_loss_is_counted_and_told_once(decode, scrape, told, blob, groups):
    with contextlib.suppress(fecstream.UncorrectableError):
        decode(blob)
    found = scrape()
    assert (found.get(GROUPS("lost"), 0), MARGIN in found) == (groups, False)
    assert sum(n for name, n in found.items() if name.startswith("fecstream_losses_total")) == 1
    (line,) = (line for level, line in told() if level == "ERROR")
    assert f"[{GROUP}, {2 * GROUP})" in line if groups else "truncated" in line


def test_a_wiped_container_is_a_warning(decode, scrape, told):
    with contextlib.suppress(fecstream.FormatError):
        decode(bytes(5000))
    assert scrape()['fecstream_client_unrecognised_total{client="other"}'] == 1
    ((level, line),) = told()
    assert (level, "not a fecstream container" in line) == ("WARNING", True)


def test_zarr_tells_of_300_wiped_bytes(scrape, told, tmp_path):
    values = np.frombuffer(random_bytes(100_000), np.uint8) | 1
    array = zarr.create_array(
        tmp_path, data=values, chunks=(100_000,), compressors=FecStreamCodec()
    )
    chunk = tmp_path / "c/0"
    chunk.write_bytes(wiped := overwritten(chunk.read_bytes(), 5000, bytes(300)))
    assert (array[:] == values).all()
    found, lines = scrape(), told()
    report = fecstream.recover(wiped).report
    assert lines == [("WARNING", report.summary())]
    source = 'fecstream_source_corrected_symbols_total{client="other",pipeline="default"}'
    assert found[source] == report.corrected_symbols > 250


def test_it_counts_what_a_server_counts(scrape, server, client):
    short = fecstream.encode(b"short" * 900)
    layered = fecstream.encode(DATA[:50_000], "rs(255,223) | hamming(7,4)")
    blobs = [BLOB, REPAIRABLE, REPAIRABLE, LOST, short, flipped(short, [999]), b"", layered]
    with server.rises() as rise:
        for blob in *blobs, damaged(layered, "bsc(1e-2)"), damaged(BLOB, "bsc(3e-3)"):
            assert client.recover(blob).data == fecstream.recover(blob).data
    kinds = "blocks", "corrected", "correction", "groups_", "frames", "source"

    def counts(series):
        names = (n for n in series if n.removeprefix("fecstream_").startswith(kinds))
        return {n: series[n] for n in names if "timestamp" not in n and "margin" not in n}

    assert counts(scrape()) == pytest.approx(counts(rise))
    assert len(counts(rise)) > 40


def test_threads_and_scrapes_drop_no_count(scrape):
    blob = fecstream.encode(b"short")
    jobs = ([lambda: fecstream.decode(blob)] * 499 + [scrape]) * 8
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda job: job(), jobs))
    assert scrape()[GROUPS("clean")] == 8 * 499


def test_frames_messages_and_shards_count_too(scrape, told, tmp_path):
    sent = fecstream.encode(random_bytes(2230), "ccsds-tm(size=223)", raw=True)
    ruined = overwritten(sent, len(sent) // 2 + 40, random_bytes(150))
    assert [bool(f.data) for f in fecstream.frames(ruined, "ccsds-tm(size=223)")].count(False) == 1
    sender, receiver = fecstream.PacketEncoder(loss=0.01), fecstream.PacketDecoder(salvage=True)
    packets = [p for n in range(100) for p in sender.feed(b"message", n / 100)] + sender.finish()
    receiver.feed_many(packets[:20] + packets[70:], 0), receiver.finish()
    shards = fecstream.split(io.BytesIO(DATA[:5000]), tmp_path, k=2, m=1, pipeline=None)
    for shard in map(Path, shards[:2]):
        shard.write_bytes(flipped(shard.read_bytes(), range(1000, 2000)))
    with pytest.raises(fecstream.UncorrectableError):
        fecstream.join(shards, io.BytesIO())
    losses = {n.split('"')[1]: c for n, c in scrape().items() if n.startswith("fecstream_losses")}
    assert losses == {"frame": 1, "message": receiver.report.messages["lost"], "group": 1}
    assert [level for level, _ in told()] == ["ERROR"] * 3


def test_a_simulation_loses_nothing_real(scrape, told):
    (point,) = fecstream.simulate("default", "bsc(0.05)", container=True, words=1, threads=1)
    assert point.fer == 1
    assert (list(scrape()), told()) == ([name for name in scrape() if "build_info" in name], [])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_counts_only_its_own(scrape):
    fecstream.recover(LOST)
    if (child := os.fork()) == 0:
        fecstream.decode(BLOB)
        os._exit(int(scrape()[GROUPS("clean")] + 10 * (GROUPS("lost") in scrape())))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3
    assert scrape()[GROUPS("clean")] == 2


def test_a_file_reports_each_group_once_however_it_is_read(told, tmp_path):
    (path := tmp_path / "a.fec").write_bytes(flipped(LOST, range(10_000, 10_037)))
    with fecstream.open(path) as file:
        assert (file.read(10), file.report.corrected_symbols) == (DATA[:10], 37)
        for _ in range(3):
            file.seek(GROUP)
            with pytest.raises(fecstream.UncorrectableError):
                file.read(1)
            assert (file.seek(2 * GROUP), file.read()) == (2 * GROUP, DATA[2 * GROUP :])
            assert (file.seek(0), file.read(10)) == (0, DATA[:10])
    assert all(line.startswith(f"{path}: ") for _, line in told())
    assert [level for level, _ in told()].count("ERROR") == 1
    assert file.report == fecstream.recover(path.read_bytes()).report


def test_without_logging_nothing_is_said_and_no_grpc_is_loaded(tmp_path):
    (path := tmp_path / "a.fec").write_bytes(flipped(LOST, [10_000]))
    program = f"""if True:
        import sys, fecstream
        blob = open({str(path)!r}, "rb").read()
        assert fecstream.recover(blob).report.lost and "prometheus_client" not in sys.modules
        assert fecstream.collector() is fecstream.collector()
        fecstream.recover(blob), list(fecstream.collector().collect())
        assert not [name for name in sys.modules if name.startswith(("grpc", "google"))]"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert cli("decode", input=REPAIRABLE).messages.count("corrected") == 1
