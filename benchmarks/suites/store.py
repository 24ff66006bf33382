"""The store, beside par2cmdline-turbo, SnapRAID and `find`. Files go to TMPDIR (13 GiB)."""

import compileall
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import numba
import numpy as np

import fecstream
import fecstream_codecs
from benchmarks.measure import MIB, Row, fastest, random_bytes
from benchmarks.suites.storage import FECSTREAM, MEASURED, par2, timed

# par2 pads each file to whole blocks, so larger ones than these add to its size and gain no speed.
PAR2_CREATE = "create", "-q", "-q", "-R", "-r14", "-s16384", "-n1"
LONG_AGO = 10**18


def real_tree(folder):
    """Python's library, numpy and numba: over 5,000 files of source, bytecode and machine code."""
    unwanted = shutil.ignore_patterns("site-packages", "dist-packages", "config-*", "test")
    for source in sysconfig.get_path("stdlib"), np.__path__[0], numba.__path__[0]:
        shutil.copytree(source, folder / Path(source).name, symlinks=True, ignore=unwanted)
    return sorted(path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())


def size_of(paths):
    return sum(path.stat().st_size for path in paths)


def beside_par2(folder):
    tree, store, theirs = folder / "tree", folder / "store", folder / "par2"
    files = real_tree(tree)
    what = f"{len(files):,} files of {size_of(files) / MIB:.0f} MiB"

    ours = timed(*FECSTREAM, "protect", tree, "--store", store, before=emptying(store), rounds=3)
    create = par2(), *PAR2_CREATE, "-B", tree, theirs / "set", tree
    peer = timed(*create, before=emptying(theirs), rounds=1)
    yield Row(f"`protect --store`, {what}", ours, "par2 create", peer, 0.25, "s", at_most=True)
    shares = [100 * size_of(path.iterdir()) / size_of(files) for path in (store, theirs)]
    yield Row("The store's size", shares[0], "limit", 16, 1, "%", at_most=True)
    yield Row("The store's size", shares[0], "par2", shares[1], None, "%")
    ours = timed(*FECSTREAM, "verify", "-q", tree, "--store", store, rounds=3)
    peer = timed(par2(), "verify", "-q", "-q", "-B", tree, theirs / "set.par2", rounds=3)
    yield Row(f"`verify --store`, {what}", ours, "par2 verify", peer, 1, "s", at_most=True)


def write_disks(tree):
    """Four folders of 512 MiB. SnapRAID would try files of one size and time as copies."""
    noise = random_bytes(9 * MIB)
    for number in range(256):
        (path := tree / f"disk{number // 64}/{number:03}.dat").parent.mkdir(exist_ok=True)
        path.write_bytes(noise[4093 * number :][: 8 * MIB])
        os.utime(path, ns=(LONG_AGO, LONG_AGO + number * 10**9 + 1))
    return sorted(tree.iterdir())


def snapraid(folder, disks):
    """With one parity, an XOR of the disks, which rebuilds any one of them. We have a full code.

    Its disks may share a device, and it skips its self-test. Unlike us, it syncs no rebuilt file.
    """
    lines = [f"data {disk.name} {disk}" for disk in disks] + [f"parity {folder}/parity"]
    lines += [f"content {folder}/content-{copy}" for copy in range(2)]
    (settings := folder.with_suffix(".conf")).write_text("\n".join([*lines, ""]))
    options = "--test-skip-device", "--test-skip-self", "-q", "-q", "-c", settings
    return lambda *words: subprocess.run(
        ["snapraid", *options, *words], capture_output=True, check=True
    )


def in_turns(*jobs, rounds=3):
    """The best time of each job, which is a preparation that is not timed, and the work."""

    def seconds(prepare, work):
        prepare()
        os.sync()
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return np.min([[seconds(*job) for job in jobs] for _ in range(rounds)], axis=0).tolist()


def emptying(folder):
    return lambda: (shutil.rmtree(folder, ignore_errors=True), folder.mkdir())


def beside_snapraid(folder):
    tree, store, theirs = folder / "tree", folder / "store", folder / "snapraid"
    tree.mkdir()
    peer = snapraid(theirs, disks := write_disks(tree))
    megabytes = size_of(tree.glob("*/*")) / 1e6

    def command(*words):
        line = *FECSTREAM, *words, tree, "--store", store, "-q"
        return lambda: subprocess.run(line, stdout=subprocess.DEVNULL, check=True)

    def call(function, outcomes, **options):
        def work():
            assert {r.outcome for r in function(tree, store=store, **options)} == outcomes

        return work

    def rows(work, times, name, target):
        """`times` are those of our command, of our function, and of the peer."""
        whole, started, theirs = (megabytes / seconds for seconds in times)
        yield Row(f"{work}, after start-up", started, f"SnapRAID {name}", theirs, target)
        yield Row(f"{work}, the whole command", whole, f"SnapRAID {name}", theirs)

    times = in_turns(
        (emptying(store), command("protect", "--overhead", "30%")),
        (emptying(store), call(fecstream.protect, {"protected"}, overhead=0.3)),
        (emptying(theirs), lambda: peer("sync")),
    )
    yield from rows("Create at 30%, 2 GiB in 8 MiB files", times, "sync (one XOR)", 0.4)
    ours, other = (size_of(path.iterdir()) / MIB for path in (store, theirs))
    yield Row("Its disk space", ours, "SnapRAID (one XOR)", other, None, "MiB")

    # Of its two ways to check data and parity, `scrub` has threads, and `check` has none.
    checks = command("verify"), call(fecstream.verify, {"clean"})
    checks += (lambda: peer("scrub", "-p", "full")), (lambda: peer("check"))
    *ours, scrub, check = in_turns(*((lambda: None, work) for work in checks))
    yield from rows("Check it", (*ours, min(scrub, check)), "scrub (one XOR)", 0.9)

    fixes = command("repair"), call(fecstream.repair, {"clean", "repaired"})
    fixes += (lambda: peer("fix", "-d", disks[1].name),)
    times = in_turns(*((emptying(disks[1]), work) for work in fixes), rounds=2)
    yield from rows("Rebuild a quarter of its files", times, "fix (one XOR)", 0.45)

    files, times = iter(sorted(disks[2].iterdir())), []
    for _ in range(2):
        ours = (lambda: next(files).unlink()), command("protect", "--update")
        times.append(in_turns(ours, (lambda: None, lambda: peer("sync")), rounds=1))
    ours, other = np.min(times, axis=0).tolist()
    yield Row(
        "An update after one file is deleted", ours, "SnapRAID sync (one XOR)", other, None, "s"
    )
    ours, other = (size_of(path.iterdir()) / MIB for path in (store, theirs))
    yield Row("Its disk space then, with our history", ours, "SnapRAID", other, None, "MiB")


def write_files(tree, count, size):
    """A thousand in each folder, all different."""
    noise = random_bytes(size + 4096)
    for number in range(count):
        if not number % 1000:
            (folder := tree / f"{number // 1000:04}").mkdir(parents=True)
        data = number.to_bytes(8) + noise[number % 4096 :][: size - 8]
        (path := folder / f"file-{number:07}.dat").write_bytes(data)
        os.utime(path, ns=(LONG_AGO, LONG_AGO))
    return tree


def cost(*arguments):
    """The seconds and the MiB that a command takes."""
    os.sync()
    started = time.perf_counter()
    command = sys.executable, "-c", MEASURED, *arguments, "-q"
    said = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return time.perf_counter() - started, int(said.split()[-1]) / 1024


def many_files(folder):
    costs = []
    for count in 100_000, 300_000:
        tree, store = write_files(folder / f"{count}", count, 1000), folder / f"store-{count}"
        place = tree, "--store", store
        costs.append({"protect": cost("protect", *place)})
        # Some systems drop idle pages, which a large tree's first files are by now.
        costs[-1]["scrub"] = min(cost("scrub", *place) for _ in range(2))
        if count == 100_000:
            yield idle_update(tree, store)
        (tree / "0000/file-0000000.dat").write_bytes(b"edited")
        costs[-1]["protect --update"] = cost("protect", "--update", *place)
    for work, (seconds, peak) in costs[1].items():
        small, work = costs[0][work][0], f"`{work}` with a store, 300,000 files"
        yield Row(work, seconds, "100,000 files", small, 3.3, "s", at_most=True)
        yield Row(f"{work}, peak memory", peak, "limit", 640, 1, "MiB", at_most=True)


def idle_update(tree, store):
    find = "find", tree, "-printf", r"%p %s %T@ %m\n"
    ours, peer = fastest(
        lambda: fecstream.protect(tree, store=store, update=True),
        lambda: subprocess.run(find, stdout=subprocess.DEVNULL, check=True),
    )
    work = "An update with nothing changed, 100,000 files, after start-up"
    return Row(work, ours, "`find -printf`", peer, 3, "s", at_most=True)


def evict(folder):
    for path in folder.rglob("*.*"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def quiet_nights(place):
    commands = ("scrub",), ("maintain", "--check", "100%"), ("maintain", "--check", "10%")

    def seconds(command, is_cached):
        if not is_cached:
            evict(place[0].parent)
        return cost(*command, *place)[0]

    for is_cached, source in (True, "the page cache"), (False, "the disk"):
        rounds = [[seconds(command, is_cached) for command in commands] for _ in range(2)]
        scrub, *nights = np.min(rounds, axis=0)
        for command, night, target in zip(commands[1:], nights, (1.2, 0.25), strict=True):
            work = f"A quiet night, `{' '.join(command)}`, 10 GiB from {source}"
            yield Row(work, night, "`scrub`", scrub, target, "s", at_most=True)


def one_edit(folder):
    place = write_files(folder / "tree", 2560, 4 * MIB), "--store", folder / "store"
    create, peak = cost("protect", *place)
    yield Row("`protect --store`, 10 GiB, peak memory", peak, "limit", 1024, 1, "MiB", at_most=True)
    with (folder / "tree/0001/file-0001000.dat").open("r+b") as file:
        file.write(b"edited")
    work = "An update after one edit, 10 GiB"
    yield Row(work, cost("protect", "--update", *place)[0], "creating", create, 0.2, "s", True)
    (folder / "tree/0000/file-0000500.dat").write_bytes(random_bytes(4 * MIB, 1))
    work = "An update after a 4 MiB file is rewritten, 10 GiB"
    yield Row(work, cost("protect", "--update", *place)[0], "creating", create, 0.2, "s", True)
    yield from quiet_nights(place)


def rows():
    for package in fecstream, fecstream_codecs:  # As installing does.
        compileall.compile_dir(package.__path__[0], quiet=1)
    for part in beside_par2, beside_snapraid, many_files, one_edit:
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))
