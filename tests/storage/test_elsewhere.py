"""Object storage, other libraries and a cluster, each the real thing on loopback."""

import contextlib
import io
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pytest

import fecstream
from fecstream.storage import cluster as clusters
from fecstream.storage.cluster import executor_at
from stored import hole, only, parity, rot, snapshot, store
from support import FECSTREAM, KIB, MIB, cli, damaged, eventually, random_bytes

DATA = random_bytes(2 * MIB)


@pytest.mark.slow
def test_sidecars_in_a_bucket(s3):
    url = "s3://bucket/photos/a/one"
    s3.pipe({url: DATA, "s3://bucket/photos/two": b"two"})
    assert [r.outcome for r in fecstream.protect("s3://bucket/photos")] == ["protected"] * 2
    assert fecstream.scrub("s3://bucket/photos").counts["clean"] == 2

    # An upload is the only way to damage an object, and it gives the object a new time.
    s3.pipe(url, hole(MIB, 200 * KIB)(DATA))
    assert only(fecstream.repair(url)).outcome == "changed"
    assert only(fecstream.repair(url, force=True)).outcome == "repaired"
    assert s3.cat(url) == DATA
    assert "up to date" in str(only(fecstream.protect(url)))


@pytest.mark.slow
def test_containers_and_shards_in_a_bucket(s3):
    cli("encode", "-o", "s3://bucket/x.fec", input=DATA)
    blob = s3.cat("bucket/x.fec")
    s3.pipe("bucket/x.fec", damaged(blob, "bsc(1e-4)"))
    assert cli("decode", "s3://bucket/x.fec", "-o", "-").stdout == DATA
    with fecstream.open("s3://bucket/x.fec") as file:
        file.seek(-100, os.SEEK_END)
        assert file.read() == DATA[-100:]
    assert only(fecstream.repair("s3://bucket/x.fec")).outcome == "repaired"
    assert s3.cat("bucket/x.fec") == blob
    with pytest.raises(FileExistsError):
        fecstream.open("s3://bucket/x.fec", "xb")

    shards, out = fecstream.split(io.BytesIO(DATA), "s3://bucket/set", k=2, m=1), io.BytesIO()
    first = s3.cat(shards[0])
    s3.rm(shards[0])
    fecstream.join("s3://bucket/set", out)
    assert out.getvalue() == DATA
    assert fecstream.scrub("s3://bucket/set", repair=True).counts["repaired"] == 1
    assert s3.cat(shards[0]) == first


def test_urls_that_lead_nowhere(s3):
    assert "No such file" in str(only(fecstream.verify("s3://bucket/absent")))
    with pytest.raises(OSError, match="No such"):
        fecstream.split(io.BytesIO(b"data"), "s3://mistyped/set", k=1, m=1)
    assert "Protocol not known" in str(only(fecstream.verify("nonsense://bucket/x")))


def test_as_an_fsspec_compression(tmp_path):
    path = tmp_path / "table.csv.fec"
    with fsspec.open(path, "wt", compression="fecstream") as file:
        file.write("a,b\n" * 9999)
    assert fecstream.decode(path.read_bytes()) == b"a,b\n" * 9999
    rot(path, "bsc(1e-3)")
    with fsspec.open(path, "rt", compression="infer") as file:
        assert file.read() == "a,b\n" * 9999


@pytest.mark.parametrize("mode", ["wt", "wb"])
@pytest.mark.parametrize("rows", [10, 500_000])
@pytest.mark.parametrize("opener", [fsspec.open, fsspec.filesystem("file").open])
def test_an_fsspec_block_that_fails_leaves_a_truncated_file(tmp_path, opener, mode, rows):
    path, row = str(tmp_path / "half.csv.fec"), "a,b\n" if mode == "wt" else b"a,b\n"
    with pytest.raises(KeyError), opener(path, mode, compression="infer") as file:  # noqa: PT012
        file.write(row * rows)
        raise KeyError
    assert only(fecstream.verify(path)).report.truncated


@pytest.mark.parametrize("protocol", ["file", "memory", "s3"])
def test_a_file_system_has_stored_the_file_when_its_block_ends(tmp_path, request, protocol):
    system = request.getfixturevalue("s3") if protocol == "s3" else fsspec.filesystem(protocol)
    path = f"bucket/{tmp_path.name}" if protocol == "s3" else str(tmp_path / "x")
    with system.open(path, "wb", compression="fecstream") as file:
        file.write(b"precious")
    assert system.cat(path) == fecstream.encode(b"precious")
    system.rm(path)


@pytest.mark.parametrize("imports", ["fecstream, fsspec", "fsspec, fecstream"])
def test_the_compression_is_registered_in_either_order(imports):
    check = "'fecstream' in fsspec.available_compressions() and 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", f"import sys, {imports}; assert {check}"], check=True)


def test_as_a_numcodecs_codec():
    import numcodecs

    codec, array = numcodecs.get_codec({"id": "fecstream"}), np.arange(9999.0)
    assert numcodecs.get_codec(codec.get_config()) == codec
    out = np.empty_like(array)
    codec.decode(damaged(codec.encode(array), "bsc(1e-3)"), out)
    assert np.array_equal(out, array)
    with pytest.raises(fecstream.PipelineError):
        numcodecs.get_codec({"id": "fecstream", "pipeline": "rs(300,1)"})


@pytest.mark.parametrize(
    ("version", "codecs", "chunk"),
    [
        (
            3,
            [
                {"name": "zstd", "configuration": {"level": 1, "checksum": False}},
                {"name": "fecstream", "configuration": {}},
            ],
            "c/0/1",
        ),
        (2, {"id": "fecstream"}, "0.1"),
    ],
)
def test_bits_flipped_in_a_zarr_chunk(tmp_path, version, codecs, chunk):
    import zarr

    array = np.random.default_rng(0).random((200, 200))
    options = {"chunks": (100, 100), "compressors": codecs, "zarr_format": version}
    zarr.create_array(tmp_path, shape=array.shape, dtype=array.dtype, **options)[:] = array
    before = (tmp_path / chunk).read_bytes()
    rot(tmp_path / chunk, "bsc(1e-3)")
    assert (tmp_path / chunk).read_bytes() != before
    assert np.array_equal(zarr.open_array(tmp_path)[:], array)
    assert fecstream.scrub(tmp_path, repair=True).counts["repaired"] == 1
    assert (tmp_path / chunk).read_bytes() == before
    rot(tmp_path / chunk, "bsc(5e-2)")
    with pytest.raises(fecstream.FecError):
        zarr.open_array(tmp_path)[:]


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    root, twin = tmp_path / "tree", tmp_path / "twin"
    files = [store(root / f"{n % 7}/{n}", random_bytes(100_000, n)) for n in range(100)]
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    options = {"n_workers": 2, "threads_per_worker": 1, "local_directory": tmp_path / "dask"}
    scheduler = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(**loopback, **options, **scheduler) as cluster, Client(cluster) as client:
        address, victim = cluster.scheduler_address, next(iter(client.run(os.getpid).values()))
        with ThreadPoolExecutor(1) as background:
            command = background.submit(
                cli, "protect", "tree", "--scheduler", address, cwd=tmp_path
            )
            eventually(lambda: command.done() or len(list(root.rglob("*.parity"))) >= 5)
            os.kill(victim, signal.SIGKILL)
            assert len(list(root.rglob("*.parity"))) < len(files)
            assert command.result().stdout.count(b": protected") == len(files)
        before = snapshot(root)
        assert len(before) == 2 * len(files)
        for file in files[::10]:
            rot(file, hole(500, 5000))
        table = cli("scrub", root, "--repair", "--scheduler", address).stdout
        assert (b"10 repaired" in table, b"90 clean" in table) == (True, True)
    assert snapshot(root) == before
    fecstream.protect(store(twin, files[0].read_bytes()))
    assert parity(twin).read_bytes() == parity(files[0]).read_bytes()


def test_a_scheduler_address_that_is_none():
    with pytest.raises(fecstream.FecError, match="no Dask scheduler"), executor_at("?://"):
        pass


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "fate"),
    [
        (["scrub"], signal.SIGKILL),
        (["protect"], signal.SIGTERM),
        (["protect", "--store", "store"], signal.SIGKILL),
        (["protect"], signal.SIGSTOP),
    ],
)
def test_a_scheduler_with_no_workers_that_then_dies(tmp_path, job, fate):
    for number in range(300):
        store(tmp_path / f"tree/{number}", b"data")
    loopback = "--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0"
    dask = sys.executable, "-m", "distributed.cli.dask_scheduler", *loopback, "--no-dashboard"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": tmp_path}
    with contextlib.ExitStack() as stack:

        def start(*command, **options):
            process = stack.enter_context(subprocess.Popen(command, **pipes, **options))
            stack.callback(process.kill)
            return process

        scheduler = start(*dask)
        address = next(line for line in scheduler.stdout if "Scheduler at" in line).split()[-1]
        limit = os.environ | {"FECSTREAM_URL_TIMEOUT": "1s"}
        run = start(*FECSTREAM, *job, "tree", "--scheduler", address, env=limit)
        assert "has no workers; waiting" in run.stdout.readline()
        scheduler.send_signal(fate)
        assert run.wait(60) == 2
        told = run.stdout.read()
    assert told.count(f"the scheduler at {address} is gone") == 1
    assert len(told.splitlines()) <= 3, told


@pytest.mark.slow
def test_workers_that_never_come(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(clusters, "_FOR_WORKERS", 0)
    files = [store(tmp_path / name, b"data") for name in "ab"]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **loopback) as idle, executor_at(idle.scheduler_address) as pool:
        assert "has had no workers" in str(only(fecstream.protect(files, executor=pool)))


def test_an_executor_that_cancels_its_work_is_named_once(tmp_path):
    files = [store(tmp_path / name, b"data") for name in "abc"]
    with ThreadPoolExecutor(1) as pool:
        pool.submit((resume := threading.Event()).wait, 60)

        def submit(*job):
            (future := ThreadPoolExecutor.submit(pool, *job)).cancel()
            return future

        pool.submit = submit
        result = only(fecstream.protect(files, executor=pool))
        resume.set()
    assert (result.outcome, "cancelled its work" in result.details) == ("error", True)
