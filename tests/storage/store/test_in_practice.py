"""The store with the real commands, repositories, servers and clusters that it is meant for."""

import configparser
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from manual import recipe
from stored import hole, only, rot, store
from support import FECSTREAM, KIB, MIB, ROOT, cli, damaged, need, random_bytes
from trees import Site, outcomes, state

pytestmark = pytest.mark.slow


def test_the_commands_and_their_exit_statuses(tmp_path):
    site = Site(tmp_path).fill()
    store(site / "large", random_bytes(MIB))

    def run(command, *flags, path="tree", expect=0):
        arguments = command, path, "--store", "store", *flags
        return cli(*arguments, cwd=tmp_path, expect=expect).stdout.decode()

    assert "201 files" in run("protect", "--exclude", "*.tmp")
    before = state(site.tree)
    (
        (site / "d1/f1").unlink(),
        (site / "d2/f2").rename(site / "d2/other"),
        store(site / "a.tmp", b""),
    )
    rot(site / "large", "bsc(1e-5)")
    found = {
        line["path"]: line
        for line in map(json.loads, run("verify", "--json", expect=3).splitlines())
    }
    assert (len(found), found["tree/d2/f2"]["moved_to"]) == (201, "tree/d2/other")
    assert "too large to be rebuilt if deleted, but mended of rot: large" in run("inspect")
    assert "tree/large" in run("scrub", "--repair", "-q", "--metrics", "m.prom", expect=3)
    for outcome in "missing", "moved", "repaired":
        assert f'outcome="{outcome}",path="tree"}} 1.0' in (tmp_path / "m.prom").read_text()
    run("repair", path="tree/d1/f1")
    assert state(site.tree)["d1/f1"] == before["d1/f1"]
    os.truncate(site / "large", MIB - 4096)
    assert "--revert" in run("protect", "--update", "-q")
    run("repair", "--revert", path="tree/large")
    assert state(site.tree)["large"] == before["large"]
    (site / "large").unlink()
    assert "tree/large: lost" in run("repair", "-q", expect=1)


REPOSITORIES = {
    "git": (
        "git init -q tree; cp -r source/. tree; cd tree; git add .; git commit -qm one; git gc -q;"
        "echo more > more; git add .; git commit -qm two",
        "git -C tree fsck --strict; git clone -q tree clone; git -C tree gc -q;"
        "diff clone/d1 source/d1",
        ".git/objects/pack/*.pack",
        ".git/HEAD",
    ),
    "restic": (
        "restic -q init; restic -q backup source",
        "restic -q check --read-data; restic -q restore latest -t out; diff -r source out/source",
        "data/*/*",
        "keys/*",
    ),
    "borg": (
        "borg init -e none; borg create ::one source",
        "borg check --verify-data; mkdir -p out; cd out; borg extract ::one;"
        "diff -r source ../source",
        "data/*/*",
        "config",
    ),
}


@pytest.mark.parametrize("program", REPOSITORIES)
def test_a_repository_is_mended_and_its_program_agrees(tmp_path, program):
    need(shutil.which(program), program)
    (make, check, bulk, vital), site = REPOSITORIES[program], Site(tmp_path)
    Site(tmp_path / "made").fill(100, 200_000).tree.rename(tmp_path / "source")
    settings = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "RESTIC_PASSWORD": "test"}
    settings |= dict.fromkeys(["RESTIC_REPOSITORY", "BORG_REPO"], str(site.tree))
    for role in "AUTHOR", "COMMITTER":
        settings |= {f"GIT_{role}_NAME": "test", f"GIT_{role}_EMAIL": "test@localhost"}

    def succeeds(script):
        command = "bash", "-ec", script
        return not subprocess.run(command, cwd=tmp_path, env=settings, timeout=200).returncode

    assert succeeds(make)
    before = state(site.tree)
    site.protect()
    assert state(site.tree) == before
    largest = max(site.tree.glob(bulk), key=os.path.getsize)
    rot(largest, hole(5000, 64 * KIB)), rot(largest, "bsc(1e-5)")
    only(site.tree.glob(vital)).unlink()
    assert not succeeds(check)
    assert outcomes(site.repair())["repaired"] == 2
    assert (state(site.tree), succeeds(check)) == (before, True)
    assert set(outcomes(site.update(force=True))) <= {"protected", "moved"}
    assert site.odd(site.verify()) == {}


def test_the_manual_s_recipe_for_restic(tmp_path):
    need(shutil.which("restic"), "restic")
    script = recipe("docs/nightly.md", "restic backup")
    site, source = Site(tmp_path), tmp_path / "source"
    settings = {"HOME": str(tmp_path), "RESTIC_PASSWORD": "test", "RESTIC_REPOSITORY": site.tree}
    settings |= {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "STORE": site.store}

    def shell(script):
        return subprocess.run(
            script, shell=True, cwd=tmp_path, env=os.environ | settings
        ).returncode

    def night(number):
        """A third of the files are replaced, so that the prune copies the rest of their packs."""
        for name in range(number % 3, 30, 3) if number else range(30):
            store(source / str(name), random_bytes(40_000, 100 * number + name))
            os.utime(source / str(name))
        return shell(script.replace("/home", "source").replace("--keep-daily 7", "--keep-last 1"))

    def packs():
        return sorted(site.tree.glob("data/*/*"), key=os.path.getsize)

    assert shell("restic -q init") == 0
    site.protect(overhead="30%", exclude="/locks")
    assert night(0) == 0
    rotten = packs()[-1]
    rot(rotten, "bsc(1e-4)")
    assert (night(1), rotten.exists()) == (0, False)
    packs()[0].unlink()
    before = set(packs())
    assert (shell(script.partition("\n")[2]), set(packs())) == (4, before)
    assert outcomes(site.repair())["repaired"] == 1
    assert night(2) == 0
    check = "restic -q check --read-data && restic -q restore latest -t out"
    assert (shell(f"{check} && diff -r source out/source"), site.odd(site.verify())) == (0, {})


def test_a_tree_and_a_store_on_read_only_media(tmp_path):
    site = Site(tmp_path / "disc").fill()

    def run(read_only, *arguments):
        mount = f"mount --bind {read_only} {read_only}; mount -o remount,bind,ro {read_only}"
        command = "unshare", "--map-root-user", "--mount", "sh", "-ec", f'{mount}; exec "$@"', "sh"
        where = "disc/tree", "--store", "disc/store"
        return subprocess.run(
            [*command, *FECSTREAM, *arguments, *where, "-q"], cwd=tmp_path
        ).returncode

    need(
        not subprocess.run("unshare --map-root-user --mount true", shell=True).returncode, "unshare"
    )
    assert run("disc/tree", "protect") == 0
    before = state(site.tree)
    (site / "d1/f1").unlink()
    assert (run("disc", "verify"), run("disc", "repair")) == (3, 2)
    assert run("disc", "repair", "-o", "out") == 0
    assert state(tmp_path / "out")["d1/f1"] == before["d1/f1"]
    rot(site / "d2/f2", lambda data: data[1:])
    assert (run("disc/store", "repair"), state(site.tree)) == (0, before)


def test_a_store_in_a_bucket(site, s3):
    site.store = "s3://bucket/stores/photos"
    assert site.odd(site.fill().protect()) == {}
    before = state(site.tree)
    volume, *_ = s3.glob("bucket/stores/photos/*.volume")
    s3.pipe(volume, damaged(right := s3.cat(volume), "bsc(1e-3)"))
    s3.rm("bucket/stores/photos/manifest-0.fec")
    shutil.rmtree(site / "d3")
    assert outcomes(site.repair()) == {"clean": 180, "repaired": 22}
    assert (state(site.tree), s3.cat(volume)) == (before, right)
    site.edit("d1/f1", b"edited"), site.update(), site.repair("d1/f1", revert=True)
    assert (state(site.tree), site.odd(site.verify())) == (before, {})
    s3.invalidate_cache()
    assert site.inspect().facts["volumes"] == len(s3.glob("bucket/stores/photos/*.volume"))


def test_volumes_are_spread_over_a_cluster(site, tmp_path):
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    options = {"n_workers": 2, "threads_per_worker": 1, "local_directory": tmp_path / "dask"}
    scheduler = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    alone = Site(tmp_path, tmp_path / "alone").fill(400)
    alone.protect()
    before = state(site.tree)
    with LocalCluster(**loopback, **options, **scheduler) as cluster, Client(cluster) as client:
        site.protect(executor=client.get_executor(pure=False))
        assert [p.read_bytes() for p in site.volumes()] == [p.read_bytes() for p in alone.volumes()]
        for seed, path in enumerate(site.files()):
            rot(path, "bsc(1e-4)", seed)
        site.volumes()[0].write_bytes(site.volumes()[0].read_bytes()[5000:])
        cli(
            "scrub",
            site.tree,
            "--store",
            site.store,
            "--repair",
            "--scheduler",
            cluster.scheduler_address,
        )
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert (min(done.values()) > 0, sum(done.values())) == (True, 2 * len(site.volumes()))
    assert (state(site.tree), site.odd(site.verify())) == (before, {})


# What the units that are already installed run.
RELEASED_UNIT = f"""/bin/sh -c '
    {shlex.join(FECSTREAM)} protect "$TREE" --store "$STORE" --update --quiet; updated=$?
    {shlex.join(FECSTREAM)} scrub "$TREE" --store "$STORE" --repair --quiet --metrics "$METRICS" &&
        exit $updated'"""


def test_the_nightly_unit(tmp_path):
    need(shutil.which("systemd-analyze"), "systemd-analyze")
    site, units = Site(tmp_path / "with space").fill(), []
    for kind in "timer", "service":
        text = (ROOT / f"deploy/systemd/fecstream-scrub@.{kind}").read_text()
        text = text.replace("/opt/fecstream/bin", str(Path(sys.executable).parent))
        units.append(store(tmp_path / f"fecstream-scrub@photos.{kind}", text.encode(), 0o644))
    said = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert "fecstream" not in said.stdout + said.stderr
    unit = configparser.RawConfigParser(strict=False)
    unit.read_string(text.replace("\\\n", " ").replace("$$", "$"))
    settings = {"TREE": site.tree, "STORE": site.store, "METRICS": tmp_path / "m.prom"}

    def night(command=unit["Service"]["ExecStart"], **more):
        return subprocess.run(shlex.split(command), env=os.environ | settings | more).returncode

    assert (night(), site.store.exists()) == (2, False)
    site.protect()
    before = state(site.tree)
    for command in unit["Service"]["ExecStart"], RELEASED_UNIT:
        rot(site / "d1/f1", lambda data: data[::-1])
        assert (night(command), state(site.tree)) == (0, before)
        assert re.search(r'outcome="repaired".* 1.0', settings["METRICS"].read_text())
    for path in site.files()[:50]:
        path.unlink()
    assert (night(), night(OPTIONS="--max-change 90% --check 10%")) == (4, 0)
