"""A scrub's metrics never say that all is well when it could not look."""

import contextlib
import os
import shutil
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

import fecstream
from support import cli, overwritten, random_bytes


def series(file):
    families = text_string_to_metric_families(Path(file).read_text())
    samples = (sample for family in families for sample in family.samples)
    return {(s.name, *sorted(s.labels.items())): s.value for s in samples}


def verdict(file):
    """How many errors, and the margins."""
    found = series(file).items()
    errors = sum(value for key, value in found if ("outcome", "error") in key)
    return errors, [value for key, value in found if "margin" in key[0]]


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    for name in "ab":
        Path(f"data/{name}.fec").write_bytes(fecstream.encode(b"precious"))
    fecstream.protect("data", store="store")
    return Path("data")


@pytest.mark.parametrize(
    ("mishap", "store"),
    [
        (lambda: Path("data/a.fec").write_bytes(bytes(5000)), None),
        (lambda: shutil.rmtree("data"), None),
        (lambda: shutil.rmtree("data"), "store"),
        (lambda: shutil.rmtree("store"), "store"),
    ],
    ids=["a zeroed container", "no tree", "no tree for the store", "no store"],
)
def test_one_that_fails_writes_an_error_and_no_margin(data, mishap, store):
    fecstream.scrub(data, store=store, metrics="library.prom")
    shutil.copy("library.prom", "command.prom")
    before = series("library.prom")
    assert verdict("library.prom") == (0, [1])
    mishap()
    with contextlib.suppress(OSError, fecstream.FecError):
        assert fecstream.scrub(data, store=store, metrics="library.prom").counts["error"]
    cli("scrub", data, *(["--store", store] if store else []), "--metrics=command.prom", expect=2)
    for file in "library.prom", "command.prom":
        assert (verdict(file), series(file).keys() < before.keys()) == ((1, []), True)


@pytest.mark.parametrize("absent", ["store", "data"])
@pytest.mark.parametrize("run", [fecstream.scrub, fecstream.maintain])
def test_only_a_run_that_could_look_clears_a_loss(data, run, absent):
    def loss_found():
        with contextlib.suppress(OSError, fecstream.FecError):
            run(data, store="store", metrics="m.prom")
        return [value for key, value in series("m.prom").items() if "loss_found" in key[0]]

    def write(content):
        (data / "big").write_bytes(content), os.utime(data / "big", (1e9, 1e9))

    write(content := random_bytes(200_000)), shutil.rmtree("store")
    fecstream.protect(data, store="store")
    Path("m.prom").write_bytes(b"\xff no metrics")
    assert loss_found() == []
    write(overwritten(content, 1000, bytes(150_000)))
    assert len(first := loss_found()) == 1
    Path(absent).rename("away"), Path(absent).mkdir()
    assert loss_found() == loss_found() == first
    Path(absent).rmdir(), Path("away").rename(absent)
    assert loss_found() == first
    write(content)
    assert loss_found() == []


def test_runs_with_one_path_share_no_series(data, tmp_path, monkeypatch):
    shutil.copytree(data, "elsewhere/data")
    fecstream.scrub("data", metrics=tmp_path / "0.prom")
    fecstream.scrub("data", store="store", metrics=tmp_path / "1.prom")
    fecstream.maintain("data", store="store", metrics=tmp_path / "2.prom")
    monkeypatch.chdir("elsewhere")
    fecstream.scrub("data", metrics=tmp_path / "3.prom")
    keys = [key for number in range(4) for key in series(tmp_path / f"{number}.prom")]
    assert len(set(keys)) == len(keys)
    assert all(("path", "data") in key for key in keys)
    assert ("location", (tmp_path / "elsewhere/data").as_posix()) in keys[-1]
