"""What is particular to S3. tests/production runs all this on SeaweedFS too."""

import datetime
import functools
import http
import io
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fecstream
from fecstream.files import BusyError
from fecstream.storage.places import place, s3 as objects
from storage.spots import on
from stored import only, outcomes
from support import MIB, cli, flipped, random_bytes
from trees import Site

pytestmark = on("s3")
DATA = random_bytes(100_000)
IS_MOTO = "FECSTREAM_TEST_S3_PORT" not in os.environ
only_on_moto = pytest.mark.skipif(not IS_MOTO, reason="it needs odd keys, KMS or altered requests")
not_on_moto = pytest.mark.skipif(IS_MOTO, reason="moto forgets the holds of a multipart upload")


def damaged(data=DATA):
    return flipped(fecstream.encode(data), [9000])


def new_bucket(spot, **options):
    spot.system.call_s3("create_bucket", Bucket=(name := f"b{time.time_ns()}"), **options)
    return name


@only_on_moto
def test_every_key_is_checked_or_named(spot):
    bucket = new_bucket(spot)
    keys, odd = ["/c.fec", "a///d/e.fec", "a//b.fec"], ["a/..", "full/"]
    for key in keys + odd:
        spot.system.call_s3("put_object", Bucket=bucket, Key=key, Body=damaged())
    spot.system.call_s3("put_object", Bucket=bucket, Key="marker/")
    found = fecstream.scrub(f"s3://{bucket}", repair=True).results
    expected = dict.fromkeys(keys, "repaired") | dict.fromkeys(odd, "unprotected")
    assert {r.path.removeprefix(f"s3://{bucket}/"): r.outcome for r in found} == expected
    assert all(r.notable and "skipped" in r.details for r in found if r.outcome == "unprotected")
    assert outcomes(fecstream.verify([f"s3://{bucket}/{key}" for key in keys])) == ["clean"] * 3


@only_on_moto
def test_a_trailing_slash_means_the_folder(spot):
    spot.put("bk/a.fec", damaged())
    for marker, names in (b"", ["bk/", "bk"]), (b"data", ["bk/"]):
        spot.put("bk", marker)
        for name in names:
            assert outcomes(fecstream.verify(spot / name)) == ["repairable"]
    with pytest.raises(IsADirectoryError):
        fecstream.open(spot / "new/", "wb")
    assert not spot.system.exists(f"{spot.root}/new")


@only_on_moto
def test_a_listing_of_several_pages(spot):
    for name in "abc":
        spot.put(name, b"")
    spot.server.hook = lambda request: setattr(request, "path", request.path + "&max-keys=2")
    assert place(spot.url).listing().files == ["a", "b", "c"]


def test_a_lock_is_created_conditionally(spot):
    """An earlier release, which files no claim, writes its lock just before ours arrives."""
    theirs = f"elsewhere 1 token {int(time.time())}".encode()

    def hook(request):
        if request.command == "PUT" and request.path.endswith("/lock"):
            spot.put("lock", theirs)

    spot.server.hook = hook
    with pytest.raises(BusyError), place(spot / "lock").lock():
        pass
    assert (spot.names(), spot.get("lock")) == (["lock"], theirs)


def test_a_server_that_refuses_conditions(spot):
    spot.server.hook = lambda request: "If-None-Match" in request.headers and 501
    with place(spot / "lock").lock():
        assert spot.names() == ["lock"]


@pytest.mark.slow
@pytest.mark.parametrize("server", ["conditional", pytest.param("plain", marks=only_on_moto)])
@pytest.mark.parametrize("held_up", ["/lock", "/lock-", "/manifest-0.fec"])
def test_of_two_updates_one_is_refused(spot, tmp_path, server, held_up):
    """One update's request is held up until the other ends, waits for it, or comes to commit."""
    site = Site(tmp_path, spot.url).fill(20, 2000)
    site.protect(overhead="50%")
    site.edit("d1/f1", b"an edit")
    if server == "plain":
        spot.server.be_plain()
    arrived, overtaken, landed = (threading.Event() for _ in range(3))
    looks = []

    def hook(request):
        name = "/" + request.path.rpartition("/")[2]
        if request.command == "GET" and name.startswith("/lock-") and arrived.is_set():
            looks.append(name)
            if looks.count(name) == 3:
                overtaken.set()
        if request.command == "PUT" and not arrived.is_set():
            if name == held_up or (held_up == "/lock-" and name.startswith(held_up)):
                arrived.set()
                assert overtaken.wait(60)
        elif request.command == "PUT" and name == "/manifest-0.fec" and not overtaken.is_set():
            overtaken.set()
            assert landed.wait(60)

    spot.server.hook = hook
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(site.update)
        first.add_done_callback(lambda _: landed.set())
        assert arrived.wait(60)
        site.edit("d2/f2", b"another edit")
        second = pool.submit(site.update)
        second.add_done_callback(lambda _: overtaken.set())
        told = [str(run.result()[-1]) for run in (first, second)]
    assert sorted("another run" in line for line in told) == [False, True]
    (site / "d3/f3").unlink()
    assert "repaired" in outcomes(site.repair())


@pytest.mark.slow
@pytest.mark.parametrize("moment", [".volume", "manifest-2.fec"])
def test_an_update_that_loses_its_lock_neither_commits_nor_sweeps(spot, tmp_path, moment):
    site = Site(tmp_path, spot.url).fill(20, 2000)
    site.protect()
    before = {name: spot.get(name) for name in spot.names()}
    site.edit("d1/f1", b"an edit")

    def hook(request):
        if request.command == "PUT" and request.path.endswith(moment):
            spot.put("lock", f"elsewhere 1 token {int(time.time())}".encode())

    spot.server.hook = hook
    assert "another run has taken over" in str(site.update()[-1])
    assert {*before, "lock"} <= set(spot.names())
    assert (spot.get("manifest-0.fec") == before["manifest-0.fec"]) == (moment == ".volume")


@pytest.mark.slow
def test_a_commit_that_may_yet_arrive_keeps_its_volumes(spot, tmp_path):
    site = Site(tmp_path, spot.url).fill(20, 2000)
    site.protect(overhead="50%")
    site.edit("d1/f1", b"an edit")
    late = []

    def hook(request):
        if request.command == "PUT" and request.path.endswith("manifest-0.fec"):
            late.append(request.body)
            return 504
        return None

    spot.server.hook = hook
    assert site.update()[-1].outcome == "error"
    spot.server.hook = lambda request: None
    spot.put("manifest-0.fec", late[0])
    (site / "d1/f1").unlink()
    site.repair()
    assert (site / "d1/f1").read_bytes() == b"an edit"


@pytest.mark.slow
def test_a_mended_store_keeps_its_holds(spot, tmp_path, caplog):
    bucket = new_bucket(spot, ObjectLockEnabledForBucket=True)
    site = Site(tmp_path, f"s3://{bucket}/store").fill(20, 2000)
    site.protect()
    names = place(site.store).listing().files
    keys = [f"store/{name}" for name in names if name.endswith((".volume", "-1.fec"))]
    for key in keys:
        data = flipped(spot.system.cat_file(f"{bucket}/{key}"), [-300, 300])
        held = {"Body": data, "ObjectLockLegalHoldStatus": "ON"}
        spot.system.call_s3("put_object", Bucket=bucket, Key=key, **held)
    assert outcomes(site.scrub()).count("repaired") == len(keys)
    for key in keys:
        head = spot.system.call_s3("head_object", Bucket=bucket, Key=key)
        assert head["ObjectLockLegalHoldStatus"] == "ON"
    assert caplog.text.count("remains in the bucket") == len(keys)


@pytest.mark.slow
def test_credentials_that_may_not_list(spot):
    def hook(request):
        is_missing = request.command == "HEAD" and not spot.system.exists(request.path.lstrip("/"))
        return ("list-type" in request.path or is_missing) and 403

    spot.server.hook = hook
    assert "s3:ListBucket" in cli("encode", "-o", spot / "x.fec", input=DATA, expect=2).messages
    cli("encode", "-f", "-o", spot / "x.fec", input=DATA)
    spot.system.invalidate_cache()
    assert fecstream.decode(spot.get("x.fec")) == DATA


@only_on_moto
def test_a_repaired_object_keeps_its_settings(spot):
    where = {"Bucket": "bucket", "Key": "kept/a::b?c#d[1].fec"}
    settings = {
        "ContentType": "image/x-raw",
        "CacheControl": "no-cache",
        "Metadata": {"camera": "x100"},
        "StorageClass": "STANDARD_IA",
        "ServerSideEncryption": "aws:kms",
        "SSEKMSKeyId": "our-key",
    }
    call = spot.system.call_s3
    call("put_object", **where, **settings, Body=damaged(), Tagging="a=b%20c")
    assert only(fecstream.repair("s3://bucket/kept")).outcome == "repaired"
    head = call("head_object", **where)
    assert {name: head.get(name) for name in settings} == settings
    assert call("get_object_tagging", **where)["TagSet"] == [{"Key": "a", "Value": "b c"}]
    assert only(fecstream.verify(f"s3://bucket/{where['Key']}")).outcome == "clean"


@pytest.mark.parametrize(
    "size", [len(DATA), pytest.param(10 * MIB, marks=[pytest.mark.slow, not_on_moto])]
)
def test_a_repaired_object_keeps_its_holds(spot, size, monkeypatch):
    monkeypatch.setattr(objects, "_PART", 5 * MIB)
    where = {"Bucket": new_bucket(spot, ObjectLockEnabledForBucket=True), "Key": "x.fec"}
    until = datetime.datetime.now(datetime.UTC).replace(microsecond=0) + datetime.timedelta(1)
    holds = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": until}
    holds["ObjectLockLegalHoldStatus"] = "ON"
    spot.system.call_s3("put_object", **where, **holds, Body=damaged(random_bytes(size)))
    result = only(fecstream.repair(url := f"s3://{where['Bucket']}/x.fec"))
    assert (result.outcome, only(fecstream.verify(url)).outcome) == ("repaired", "clean")
    assert "the damaged version of x.fec remains" in str(result)
    head = spot.system.call_s3("head_object", **where)
    assert {name: head.get(name) for name in holds} == holds


@pytest.mark.parametrize("size", [len(DATA), pytest.param(10 * MIB, marks=pytest.mark.slow)])
def test_a_repaired_object_keeps_its_kind_of_checksum(spot, size, monkeypatch):
    monkeypatch.setattr(objects, "_PART", 5 * MIB)
    bucket, key, _ = spot.system.split_path(spot / "x.fec")
    where, data = {"Bucket": bucket, "Key": key}, random_bytes(size)
    spot.system.call_s3("put_object", **where, Body=damaged(data), ChecksumAlgorithm="SHA256")
    head = functools.partial(spot.system.call_s3, "head_object", **where, ChecksumMode="ENABLED")
    if not IS_MOTO and "ChecksumSHA256" not in head():
        pytest.skip("this server keeps no checksums")
    spot.server.faults.plan("write", "fail")
    assert only(fecstream.repair(spot.url)).outcome == "repaired"
    assert ("ChecksumSHA256" in head(), "ChecksumCRC32" in head()) == (True, False)
    assert spot.get("x.fec") == fecstream.encode(data)


@pytest.mark.slow
@pytest.mark.parametrize("status", [429, 500, 502, 504])
def test_a_failing_gateway_loses_no_data(spot, status):
    spot.put("x.fec", fecstream.encode(DATA))
    fecstream.protect(spot.put("plain", DATA))
    fecstream.split(io.BytesIO(DATA), spot.url, k=2, m=1)

    def fail(keys):
        spot.server.hook = lambda r: "Range" in r.headers and keys in r.path and status

    fail("")
    assert set(outcomes(fecstream.verify(spot.url))) == {"error"}
    fail("data.01")
    assert outcomes(fecstream.verify(spot.url)) == ["clean", "clean", "error"]
    fail(".shard")
    with pytest.raises(OSError, match=http.HTTPStatus(status).phrase):
        fecstream.join(spot.url, io.BytesIO())
