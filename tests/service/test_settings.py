"""Flags, the environment, the file, and named pipelines."""

import os
import re

import pytest

import fecstream
from fecstream.cli.serve import FLAGS
from fecstream_server.calls.catalog import Catalog
from fecstream_server.settings import READERS, Settings, load
from serving import server_here
from support import GROUP, MIB, ROOT, cli, eventually

NAMED = '[pipelines]\nbackup = "rs(255,239,depth=64)"\n'


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "fec.toml").write_bytes(text.encode(encoding))
        return tmp_path / "fec.toml"

    return write


def test_flags_beat_the_environment_which_beats_the_file(config):
    path = config('max_streams = 1\nthreads = 1\nmax_group = "2 MiB"\ninsecure = true\n')
    environment = {"FECSTREAM_MAX_STREAMS": "2", "FECSTREAM_THREADS": "2"}
    flags = {"max_streams": "3", "insecure": False, "threads": None}
    chosen = load(flags, environment | {"FECSTREAM_CONFIG": str(path)})
    assert chosen == Settings(max_streams=3, threads=2, max_group=2 * MIB)


def test_the_command_reads_all_three(config):
    path, environment = config("max_stream = 4"), os.environ | {"FECSTREAM_WORKERS": "none"}
    assert "'max_stream'; did you mean 'max_streams'" in (
        cli("serve", "--config", path, expect=2).messages
    )
    assert "FECSTREAM_WORKERS: " in cli("serve", env=environment, expect=2).messages
    assert "--workers: " in cli("serve", "--workers", "0", env=environment, expect=2).messages


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_as_people_save_it(config, encoding):
    path = config('# café\r\nidle_timeout =\xa0"2m"\r\ntoken_file = "tokens"\r\n', encoding)
    expected = Settings(idle_timeout=120, token_file=path.parent / "tokens")
    assert load({"config": path}, {}) == expected


def test_a_legacy_code_page_matters_only_in_a_value(config):
    assert load({"config": config("# café", "cp1252")}, {}) == Settings()
    with pytest.raises(fecstream.FecError, match="token_file: this is in a legacy code page"):
        load({"config": config('token_file = "café"', "cp1252")}, {})


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[limits]\nmax_streams = 3", "unknown key 'limits'"),
        ("listen = ", "fec.toml: Invalid value"),
        ('listen = "here"', "listen: 'here' is not an address"),
        ("max_streams = -1", "max_streams: expected a whole number"),
        ("max_streams = [1]", "max_streams: expected a single value"),
        ("idle_timeout = nan", "idle_timeout: expected a time"),
        ("client_share = 2", "client_share: expected a share"),
        ('insecure = "perhaps"', "insecure: unknown choice 'perhaps'"),
        ("pipelines = 3", "pipelines is a table"),
        (NAMED + "max_streams = 3", "max_streams is a setting, so it must come before"),
        ('[pipelines]\nx = "rss(9,5)"', "pipelines.x: unknown stage or preset 'rss'"),
        ('[pipelines]\nrs = "light"', "pipelines.rs: that is the name of a stage"),
        ('[pipelines]\n"\\u001b[2J" = "light"', r"pipelines.\x1b[2J: a name is"),
        ("max_group = 1000\n" + NAMED, "pipelines.backup: a group of this pipeline takes"),
        ("only_named_pipelines = true", "needs a [pipelines] table"),
    ],
)
def test_mistakes_are_named(config, text, complaint):
    with pytest.raises(fecstream.FecError, match=re.escape(complaint)):
        Catalog(load({"config": config(text)}, {}))


def test_help_and_manual_show_every_setting_with_its_real_default():
    assert FLAGS.keys() - {"config"} == READERS.keys()
    assert load({name: default for name, (*_, default) in FLAGS.items()}, {}) == Settings()
    manual = (ROOT / "docs/configuration.md").read_text()
    for name in READERS:
        default = FLAGS[name][2]
        assert f"| `{name}` | {f'`{default}` ' if default else ''}" in manual


def test_named_pipelines_join_the_presets(config):
    with server_here(config(NAMED)) as server, fecstream.Client(server.address) as client:
        assert client.encode(b"x", "Backup") == fecstream.encode(b"x", "rs(255,239,depth=64)")
        assert client.encode(b"x") == fecstream.encode(b"x")
        assert {"default", "backup"} <= {preset.name for preset in client.list_codes().presets}


def test_clients_can_be_restricted_to_them(config):
    path, data = config("only_named_pipelines = true\n" + NAMED), bytes(GROUP + 1)
    with server_here(path) as server, fecstream.Client(server.address) as client:
        for pipeline in "backup", "rs(255, 239, depth=64) | frame(4096)":
            assert client.decode(client.encode(data, pipeline)) == data
        assert [preset.name for preset in client.list_codes().presets] == ["backup"]
        for forbidden in (
            lambda: client.encode(b"x"),
            lambda: client.encode(data, "rs(255,239,depth=65)"),
            lambda: client.decode(b"x", "rs(9,5)", raw=True),
            lambda: client.decode(fecstream.encode(b"x", "light")),
        ):
            with pytest.raises(fecstream.ServerError, match=r"PERMISSION_DENIED: .*: backup"):
                forbidden()


def test_the_refusal_quotes_the_text_that_lets_old_containers_in_again(config):
    old, table = fecstream.encode(b"x", "light"), "only_named_pipelines = true\n" + NAMED
    with server_here(config(table)) as server, fecstream.Client(server.address) as client:
        with pytest.raises(fecstream.ServerError) as refused:
            client.decode(old)
        (quoted,) = re.findall('".*"', str(refused.value))
        config(f"{table}old = {quoted}")
        eventually(lambda: len(client.list_codes().presets) == 2)
        assert client.decode(old) == b"x"


def test_a_restricted_server_lists_no_stages(config):
    with server_here(config("only_named_pipelines = true\n" + NAMED)) as server:
        lines = cli("codes", "--server", server.address).stdout.decode().splitlines()
    assert lines[:4] == ["This server allows only the pipelines below.", "", "Presets", ""]
    assert lines[4].startswith("backup ")
