"""A password may hold any character, and is never shown."""

import json
import logging
import re
import traceback
import urllib.parse

import pytest

import fecstream
from fecstream.storage.places import place
from storage.spots import PASSWORD, on
from support import cli

ODD = ["QQ/ZZ", "QQ@ZZ:", "QQ ZZ?#", "QQ\"'\\ZZ[é]", "/QQ//Z@Z ZZ/x"]


def assert_hidden(*texts):
    for text in texts:
        assert "user:***@" in text
        assert not re.search("QQ|ZZ", text)


def with_password(spot, password, spelling):
    (spot.server.home / "password").write_text(password)
    spot.put("x.fec", fecstream.encode(b"data"))
    return spot.url.replace(PASSWORD, spelling).rstrip("/")


@on("sftp", "ftp", "http")
@pytest.mark.parametrize("password", ODD, ids=range(5))
def test_it_logs_in_and_is_hidden_in_either_spelling(spot, password, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    # After a first slash, a colon is that of an empty port, so that password must be encoded.
    raw = [] if password.startswith("/") else [password]
    for spelling in *raw, urllib.parse.quote(password, safe=""):
        url = with_password(spot, password, spelling)
        found = fecstream.scrub(f"{url}/", metrics=tmp_path / "prom")
        assert found.counts["clean"] == 1
        with pytest.raises(FileNotFoundError) as caught:
            fecstream.open(f"{url}/none")
        with fecstream.open(f"{url}/x.fec") as file:
            assert spelling not in repr(file) + repr(getattr(file, "name", ""))
            assert not re.search("QQ|ZZ", caplog.text)
        trace = "".join(traceback.format_exception(caught.value))
        assert_hidden(repr(place(url)), repr(found), (tmp_path / "prom").read_text(), trace)


@pytest.mark.slow
@on("ftp")
@pytest.mark.parametrize("password", ODD[:4], ids=range(4))
def test_commands_hide_it(spot, password, tmp_path):
    url = with_password(spot, password, password)
    spot.put("plain", b"no container")
    decoded = cli("decode", f"{url}/x.fec", "-o", tmp_path / "out", "--json")
    assert json.loads(decoded.stdout)["status"] == "clean"
    assert_hidden(
        decoded.stdout.decode(),
        cli("decode", f"{url}/plain", "-o", "-", expect=2).messages,
        cli("inspect", f"{url}/none", expect=2).messages,
        cli("plan", "--from", url.replace("ftp:", "http:"), expect=2).messages,
        cli("codes", "rs", url, expect=2).messages,
    )


@pytest.mark.parametrize(
    ("address", "name"),
    [
        ("ftp://me@a.org:pw@host/x", "ftp://me@a.org:***@host/x"),
        ("ftp://me@a.org:p/w@host:21/x", "ftp://me@a.org:***@host:21/x"),
        ("ftp://me:12/3@a.org/x", "ftp://me:***@a.org/x"),
        ("ftp://me:/pw@a.org/x", "ftp://me:***@a.org/x"),
        ("ftp://me:pw@host:port/x", "ftp://me:***@host:port/x"),
        ("sftp://me:pw@[::1]:22/a@b.org/x", "sftp://me:***@[::1]:22/a@b.org/x"),
        ("sftp://me:pw@nas/@eaDir/a@b.fec", "sftp://me:***@nas/@eaDir/a@b.fec"),
        ("https://me:p?w@a.org/x?token=1", "https://me:***@a.org/x"),
        ("zip://x::sftp://me:p::/w@host/a.zip", "zip://x::sftp://me:***@host/a.zip"),
        ("http://127.0.0.1:80/a@b.org/x", None),
        ("s3://bucket/a:b@c.org/x", None),
        ("s3://arn:aws:s3:us-east-1:123456789012:accesspoint/a/b@c.org/x", None),
    ],
)
def test_where_a_password_ends(address, name):
    assert place(address).name == (name or address)


def test_an_s3_url_with_a_password_is_refused(s3):
    (result,) = fecstream.verify("s3://user:QQ/ZZ@bucket/x.fec")
    assert "takes no password" in result.details
    assert_hidden(repr(result))


@pytest.mark.parametrize(
    ("url", "problem"),
    [("sftp:/user:QQZZ@127.0.0.1/x", "two slashes"), ("sftp://user:QQ@ZZ/ZZ@127.0.0.1:1/x", "%2F")],
)
def test_a_url_that_would_give_its_password_away_is_refused_unopened(url, problem):
    with pytest.raises(fecstream.FecError, match=problem) as caught:
        place(url)
    assert not re.search("QQ|ZZ", str(caught.value))
