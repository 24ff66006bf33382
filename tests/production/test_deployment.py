"""The files in deploy/, checked as far as they can be without a container engine or a cluster."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fecstream
from fecstream_codecs.kernels import cache
from fecstream_server.calls.catalog import Catalog
from fecstream_server.settings import READERS, load
from serving import make_certificates
from support import MIB, ROOT, cli, damaged, random_bytes, started_server

DEPLOY = ROOT / "deploy"
# In namespaces of its own: every file system read-only, then another user, with no capabilities.
RESTRICTED = (
    *("unshare", "--map-root-user", "--mount", "sh", "-c"),
    """
    findmnt -rno TARGET | grep -v '^/proc' | xargs -n1 mount -o remount,bind,ro 2>/dev/null
    exec unshare --map-user=10001 --map-group=10001 setpriv --no-new-privs "$@"
    """,
    "sh",
)


def test_dockerfile(run):
    assert run("hadolint", "--failure-threshold", "style", DEPLOY / "Dockerfile") == ""


def test_compose_file(run):
    plugin = subprocess.run(["sh", "-c", "docker compose version"], capture_output=True)
    compose = ("docker", "compose") if plugin.returncode == 0 else ("docker-compose",)
    assert "read_only: true" in run(*compose, "-f", DEPLOY / "compose.yaml", "config")
    mounted = re.findall(r"\./([\w./]+):", (DEPLOY / "compose.yaml").read_text())
    assert len(mounted) == 4
    assert all((DEPLOY / path).exists() for path in mounted)


def test_kubernetes_manifests(run):
    folder = DEPLOY / "kubernetes"
    listed = re.findall(r"[\w-]+\.yaml", (folder / "kustomization.yaml").read_text())
    assert {*listed, "kustomization.yaml"} == {path.name for path in folder.iterdir()}
    assert run("kubernetes-validate", "--strict", *listed, cwd=folder).count("passed") == 4


def test_a_pod_starts_with_the_kernels_of_its_image(run, tmp_path):
    manifest = (DEPLOY / "kubernetes/deployment.yaml").read_text()
    command = re.search(r"command: \[(cp.*)\]", manifest)[1].replace("/kernels", str(tmp_path))
    cli("encode", __file__, "-o", os.devnull)
    run(*command.replace("/var/cache/fecstream", str(cache.directory())).split(", "))
    environment = os.environ | {"FECSTREAM_CACHE_DIR": str(tmp_path)}
    assert "compiling" not in cli("encode", __file__, "-o", os.devnull, env=environment).messages


def test_systemd_unit(run, tmp_path):
    unit = (DEPLOY / "systemd/fecstream.service").read_text()
    here = unit.replace("/opt/fecstream/bin", str(Path(sys.executable).parent))
    (tmp_path / "fecstream.service").write_text(re.sub(r"(?m)^#(?=\w+=)", "", here))
    assert "fecstream" not in run("systemd-analyze", "verify", tmp_path / "fecstream.service")


def test_the_unit_outlives_a_worker_killed_for_memory_and_retries_a_taken_port():
    unit = (DEPLOY / "systemd/fecstream.service").read_text()
    settings = dict(re.findall(r"(?m)^(\w+)=(.*)", unit))
    assert (settings["OOMPolicy"], settings["Restart"]) == ("continue", "on-failure")
    assert not {"RestartPreventExitStatus", "SuccessExitStatus"} & settings.keys()
    # By default, systemd gives up after five starts in ten seconds.
    assert 5 * float(settings["RestartSec"]) > 10


def test_a_rollout_outlasts_the_caches_of_dns():
    manifest = (DEPLOY / "kubernetes/deployment.yaml").read_text()
    of_the_cluster = of_a_client = 30
    assert (
        int(re.search(r"(?m)^  minReadySeconds: (\d+)", manifest)[1]) > of_the_cluster + of_a_client
    )


def test_proto(run):
    assert run("buf", "lint", cwd=ROOT / "proto") == ""


def test_the_proto_breaks_no_client_of_the_release(run, tmp_path):
    against = "buf", "breaking", "--against", ROOT / "tests/golden/released-proto.binpb"
    assert run(*against, cwd=ROOT / "proto") == ""

    copy = shutil.copytree(ROOT / "proto", tmp_path / "proto") / "fecstream/v1/fec.proto"
    copy.write_text(copy.read_text().replace("bool salvage = 3", "bool salvage = 33"))
    assert subprocess.run(against, cwd=tmp_path / "proto", capture_output=True).returncode == 100


def test_every_setting_in_these_files_exists():
    texts = (path.read_text() for path in DEPLOY.rglob("*") if path.is_file())
    used = {name.lower() for text in texts for name in re.findall(r"FECSTREAM_(\w+)", text)}
    assert used - READERS.keys() == {"cache_dir"}
    example = Catalog(load({"config": DEPLOY / "fecstream.toml"}, {}))
    assert "backup" in [preset.name for preset in example.listing().presets]


def test_the_restrictions_hold(run, tmp_path):
    script = f"id -u; grep CapEff /proc/self/status; ! touch {shlex.quote(str(tmp_path))}/x"
    said = run(*RESTRICTED, "sh", "-c", script, env=os.environ | {"LC_ALL": "C"})
    assert re.match(r"10001\nCapEff:\s0+\n.*Read-only file system", said)


@pytest.mark.parametrize("cached", [False, True], ids=["no cache", "workers"])
def test_the_server_runs_under_them(run, tmp_path, cached):
    keys, data = make_certificates(tmp_path), random_bytes(2 * MIB)
    (keys / "tokens").write_text("a-token")
    (keys / "c.toml").write_text('only_named_pipelines = true\n[pipelines]\ndefault = "default"')
    # As in the Kubernetes manifest, but on loopback.
    environment = os.environ | {
        "FECSTREAM_TLS_CERT": str(keys / "server.crt"),
        "FECSTREAM_TLS_KEY": str(keys / "server.key"),
        "FECSTREAM_TOKEN_FILE": str(keys / "tokens"),
        "FECSTREAM_MAX_MEMORY": "1GiB",
        "FECSTREAM_HEALTH": "127.0.0.1:0",
        "FECSTREAM_CONFIG": str(keys / "c.toml"),
    }
    environment |= {"FECSTREAM_WORKERS": "2"} if cached else {"FECSTREAM_CACHE_DIR": str(keys)}
    expected, probe = fecstream.encode(data), (sys.executable, "-m", "fecstream_server.probe")
    with (
        started_server(prefix=RESTRICTED, env=environment) as server,
        fecstream.Client(server.address, tls_ca=keys / "ca.crt", token="a-token") as client,
    ):
        run(*RESTRICTED, *probe, server.health_address)
        assert client.encode(data) == expected
        assert client.decode(damaged(expected, "bsc(1e-4)")) == data
    assert server.process.returncode == 0
    assert subprocess.run([*probe, server.health_address], capture_output=True).returncode == 1
