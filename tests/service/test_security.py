"""TLS, client certificates and tokens."""

import asyncio
import re
import subprocess

import grpc
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

import fecstream
from fecstream_proto.security import read_named_tokens, read_tokens
from fecstream_server.calls.access import Access
from fecstream_server.settings import load
from serving import SERVING, connect, health_of, make_certificates, refusal, server_here
from support import MIB, cli, eventually, random_bytes, started_server

TOKEN, OLD_TOKEN, WRONG_TOKEN = "s3cret-token-0123", "the-one-before", "s3cret-token-0124"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = make_certificates(tmp_path_factory.mktemp("keys"))
    (folder / "tokens").write_text(f"# newest first\n{TOKEN}\n\n{OLD_TOKEN}\n")
    return folder


@pytest.fixture(scope="module")
def guarded(keys):
    flags = "--tls-cert server.crt --tls-key server.key --tls-client-ca ca.crt --token-file tokens"
    extras = "--health 127.0.0.1:0 --log-level debug"
    with started_server(*flags.split(), *extras.split(), cwd=keys) as server:
        yield server


@pytest.fixture
def trusted(keys):
    names = {"tls_ca": "ca.crt", "tls_cert": "client.crt", "tls_key": "client.key"}
    return {option: keys / name for option, name in names.items()} | {"token": TOKEN}


def code_of(address, data=b"x", **options):
    with fecstream.Client(address, **options) as client:
        with pytest.raises(fecstream.ServerError) as caught:
            client.encode(data)
        return caught.value.code.name


def test_both_clients_and_the_command_get_in(guarded, trusted, keys):
    data = random_bytes(MIB)
    with fecstream.Client(guarded.address, **trusted, tls_name="fecstream.test") as client:
        blob = client.encode(data)

    async def decode():
        async with fecstream.AsyncClient(guarded.address, **trusted | {"token": OLD_TOKEN}) as c:
            return await c.decode(blob)

    assert asyncio.run(decode()) == data
    flags = "--tls-ca ca.crt --tls-cert client.crt --tls-key client.key --token-file tokens"
    result = cli("decode", "--server", guarded.address, *flags.split(), input=blob, cwd=keys)
    assert result.stdout == data


@pytest.mark.parametrize("size", [1, MIB])
@pytest.mark.parametrize("token", [None, WRONG_TOKEN, TOKEN[:-1], TOKEN + "4"])
def test_a_wrong_token_is_refused(guarded, trusted, token, size):
    assert code_of(guarded.address, bytes(size), **trusted | {"token": token}) == "UNAUTHENTICATED"


def test_tokens_are_never_logged(guarded, trusted):
    before = len(guarded.events("call"))
    code_of(guarded.address, **trusted | {"token": WRONG_TOKEN})
    with fecstream.Client(guarded.address, **trusted) as client:
        client.encode(b"x")
    eventually(lambda: len(guarded.events("call")) >= before + 2)
    assert [entry["code"] for entry in guarded.events("call")[-2:]] == ["UNAUTHENTICATED", "OK"]
    assert "s3cret" not in "".join(guarded.log) + str(guarded.scrape())


def test_each_side_must_trust_the_other(guarded, trusted, keys):
    for change in (
        dict.fromkeys(["tls_ca", "tls_cert", "tls_key"]),
        dict.fromkeys(["tls_cert", "tls_key"]),
        {"tls_cert": keys / "stranger.crt", "tls_key": keys / "stranger.key"},
        {"tls_ca": keys / "stranger.crt"},
        {"tls_name": "other.test"},
    ):
        assert code_of(guarded.address, **trusted | change, retry_for=0) == "UNAVAILABLE"


def test_the_health_port_needs_nothing_and_offers_nothing_else(guarded):
    assert health_of(guarded.health_address) == SERVING
    assert code_of(guarded.health_address, token=TOKEN) == "UNIMPLEMENTED"


def test_tls_alone(keys):
    with (
        server_here(tls_cert=keys / "server.crt", tls_key=keys / "server.key") as server,
        fecstream.Client(server.address, tls_ca=keys / "ca.crt") as client,
    ):
        assert client.decode(client.encode(b"private")) == b"private"


def test_reflection_needs_the_token_and_health_does_not(keys):
    with server_here(token_file=keys / "tokens") as server, connect(server.address) as channel:
        assert health_of(server.address) == SERVING
        services = ProtoReflectionDescriptorDatabase(channel).get_services
        assert refusal(services) == (grpc.StatusCode.UNAUTHENTICATED.name, "TOKEN")


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ({"listen": "0.0.0.0:0"}, "insecure"),
        ({"listen": "[::]:0", "token_file": "tokens", "insecure_monitoring": True}, "insecure"),
        ({"metrics": "0.0.0.0:0"}, "insecure_monitoring"),
        ({"health": "0.0.0.0:0"}, "insecure_monitoring"),
    ],
)
def test_beyond_loopback_needs_a_flag(flags, remedy, keys, monkeypatch):
    monkeypatch.chdir(keys)
    with pytest.raises(fecstream.FecError, match=f"--{remedy.replace('_', '-')} "):
        Access(load(flags, {}))
    assert Access(load(flags | {remedy: True}, {})).credentials() is None


def test_a_client_keeps_its_token_off_a_clear_network():
    with pytest.raises(fecstream.FecError, match="in the clear"):
        fecstream.Client("127.0.0.1:1,0.0.0.0:1", token=TOKEN)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ({"tls_cert": "server.crt"}, "both --tls-cert and --tls-key"),
        ({"tls_client_ca": "ca.crt"}, "both --tls-cert and --tls-key"),
        ({"tls_cert": "server.crt", "tls_key": "client.key"}, "not the PEM key of server.crt"),
        ({"tls_cert": "tokens", "tls_key": "server.key"}, "tokens holds no certificate"),
        ({"token_file": "server.crt"}, "server.crt, line 1: a token is"),
        ({"token_file": "/dev/null"}, "holds no token"),
        ({"token_file": "/dev/zero"}, "larger than 1 MiB"),
    ],
)
def test_wrong_files_are_named(flags, complaint, keys, monkeypatch):
    monkeypatch.chdir(keys)
    with pytest.raises(fecstream.FecError, match=complaint):
        Access(load(flags, {}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_token_file_as_people_save_it(tmp_path, encoding):
    (tmp_path / "tokens").write_bytes(f"{TOKEN} \r\n\r\n\t{OLD_TOKEN}".encode(encoding))
    assert read_tokens(tmp_path / "tokens") == [TOKEN, OLD_TOKEN]


def test_a_name_without_spaces_stays_part_of_the_token_with_a_warning(tmp_path):
    lines, warnings = ["cGFk==", "north=s3cret", "cGFkZA=", "south=cGFk==", "east = a=b"], []
    (tmp_path / "tokens").write_text("\n".join(lines))
    assert list(read_named_tokens(tmp_path / "tokens", warnings.append)) == [*lines[:4], "a=b"]
    assert re.findall(r"line (\d)", "".join(warnings)) == ["2", "4"]


@pytest.mark.parametrize(
    ("request_for", "kind"),
    [
        ("rsa-pss", "RSA-PSS"),
        ("ec -pkeyopt ec_paramgen_curve:P-224", "P-224"),
        ("ec -pkeyopt ec_paramgen_curve:P-256 -pkeyopt ec_param_enc:explicit", "unnamed curve"),
        ("ec -pkeyopt ec_paramgen_curve:sect283k1", "unknown"),
        ("rsa:2048 -pkeyopt rsa_keygen_primes:3", "default parameters"),
    ],
)
def test_a_key_that_grpc_cannot_use_is_blamed(tmp_path, request_for, kind):
    request = f"req -x509 -newkey {request_for} -nodes -subj /CN=x -keyout key -out crt"
    subprocess.run(["openssl", *request.split()], cwd=tmp_path, check=True, capture_output=True)
    with pytest.raises(fecstream.FecError, match=f"gRPC cannot use .*{kind}"):
        Access(load({"tls_cert": tmp_path / "crt", "tls_key": tmp_path / "key"}, {}))


@pytest.mark.parametrize("scheme", ["ipv4:127.0.0.1", "dns:localhost", "dns:///localhost"])
def test_a_token_goes_to_loopback_however_that_is_spelt(keys, scheme):
    with (
        server_here(token_file=keys / "tokens") as server,
        fecstream.Client(server.address.replace("127.0.0.1", scheme), token=TOKEN) as client,
    ):
        assert client.encode(b"x") == fecstream.encode(b"x")
