"""The files in deploy/, checked as far as they can be without a container engine or a cluster."""

import base64
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import fecstream
from fecstream_codecs.kernels import cache
from fecstream_server.calls.catalog import Catalog
from fecstream_server.settings import READERS, load
from manual import BIN, activated, exec_start, recipe, under
from serving import make_certificates
from stored import hole, rot, store
from support import MIB, ROOT, cli, damaged, need, random_bytes, started_server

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


def test_the_manuals_compose_command_without_starting_containers(run):
    plugin = subprocess.run(["sh", "-c", "docker compose version"], capture_output=True)
    compose = "docker compose" if plugin.returncode == 0 else "docker-compose"
    script = recipe("docs/deploying.md", "compose", {"docker compose": compose, "up -d": "config"})
    assert "read_only: true" in run("sh", "-ec", script, cwd=ROOT)
    mounted = re.findall(r"\./([\w./]+):", (DEPLOY / "compose.yaml").read_text())
    assert len(mounted) == 4
    assert all((DEPLOY / path).exists() for path in mounted)


def test_kubernetes_manifests(run):
    folder = DEPLOY / "kubernetes"
    listed = re.findall(r"[\w-]+\.yaml", (folder / "kustomization.yaml").read_text())
    assert {*listed, "kustomization.yaml"} == {path.name for path in folder.iterdir()}
    assert run("kubernetes-validate", "--strict", *listed, cwd=folder).count("passed") == 4


def test_the_manuals_kubernetes_commands_without_a_cluster(run, tmp_path):
    """A server here gets the pod's settings, and the secrets where the pod would mount them."""
    need(shutil.which("kubectl"), "kubectl, which `make tools` gets with micromamba,")
    offline = {"create": "create --dry-run=client -o yaml", "apply -k": "kustomize"}
    *lines, call = recipe("docs/deploying.md", "kubectl", offline).splitlines()
    keys = recipe("docs/configuration.md", "openssl").partition("fecstream serve")[0]
    run("sh", "-ec", keys, cwd=tmp_path)
    (tmp_path / "deploy").symlink_to(DEPLOY)
    no_network = "unshare", "--map-root-user", "--net", "sh", "-ec"
    options = {"cwd": tmp_path, "env": activated(HOME=str(tmp_path), KUBECONFIG=os.devnull)}
    texts = (run(*no_network, line, **options) for line in lines)
    made = {(o["kind"], o["metadata"]["name"]): o for t in texts for o in yaml.safe_load_all(t)}

    pod = made["Deployment", "fecstream"]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    assert container["image"] == pod["initContainers"][0]["image"] != "fecstream"
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    for volume in (volume for volume in pod["volumes"] if "secret" in volume):
        for name, data in made["Secret", volume["secret"]["secretName"]]["data"].items():
            store(tmp_path / mounts[volume["name"]][1:] / name, base64.b64decode(data))
    settings = {entry["name"]: entry["value"].removeprefix("/") for entry in container["env"]}
    address = f"fecstream:{made['Service', 'fecstream']['spec']['ports'][0]['port']}"
    assert address in call
    (tmp_path / "backup.tar").write_bytes(b"precious")
    with started_server(cwd=tmp_path, env=os.environ | settings) as server:
        run("sh", "-c", call.replace(address, server.address), **options)
    assert fecstream.decode((tmp_path / "backup.tar.fec").read_bytes()) == b"precious"


def test_a_pod_starts_with_the_kernels_of_its_image(run, tmp_path):
    manifest = (DEPLOY / "kubernetes/deployment.yaml").read_text()
    command = re.search(r"command: \[(cp.*)\]", manifest)[1].replace("/kernels", str(tmp_path))
    cli("encode", __file__, "-o", os.devnull)
    run(*command.replace("/var/cache/fecstream", str(cache.directory())).split(", "))
    environment = os.environ | {"FECSTREAM_CACHE_DIR": str(tmp_path)}
    assert "compiling" not in cli("encode", __file__, "-o", os.devnull, env=environment).messages


def test_systemd_unit(run, tmp_path):
    unit = (DEPLOY / "systemd/fecstream.service").read_text()
    here = unit.replace("/opt/fecstream/bin", str(BIN))
    (tmp_path / "fecstream.service").write_text(re.sub(r"(?m)^#(?=\w+=)", "", here))
    assert "fecstream" not in run("systemd-analyze", "verify", tmp_path / "fecstream.service")


def test_the_manuals_nightly_timer_without_a_running_systemd(run, tmp_path):
    photo = store(tmp_path / "srv/photos/a.raw", data := random_bytes(100_000))
    units, results = tmp_path / "etc/systemd/system", tmp_path / "var/lib/prometheus/node-exporter"
    for folder in units, tmp_path / "opt/fecstream":
        folder.mkdir(parents=True)
    (tmp_path / "opt/fecstream/bin").symlink_to(BIN)
    script = under(tmp_path, recipe("docs/nightly.md", "systemctl"))
    run("sh", "-ec", script, cwd=ROOT, env=activated())
    assert os.listdir(units / "timers.target.wants") == ["fecstream-scrub@photos.timer"]

    unit = under(tmp_path, (units / "fecstream-scrub@.service").read_text()).replace("%i", "photos")
    written = Path(re.search(r"EnvironmentFile=(.*)", unit)[1]).read_text()
    rot(photo, hole(5000, 300))
    run("sh", "-c", exec_start(unit), env=os.environ | dict(re.findall(r"(\w+)=(.*)", written)))
    assert photo.read_bytes() == data
    assert re.search(r'"repaired".* 1.0', (results / "fecstream-photos.prom").read_text())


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
