"""The store, beside par2cmdline-turbo and `find`. Files go to TMPDIR, which needs 13 GiB."""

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

    def clear(path):
        return lambda: (shutil.rmtree(path, ignore_errors=True), path.mkdir())

    ours = timed(*FECSTREAM, "protect", tree, "--store", store, before=clear(store), rounds=3)
    peer = timed(par2(), *PAR2_CREATE, "-B", tree, theirs / "set", tree, before=clear(theirs))
    yield Row(f"`protect --store`, {what}", ours, "par2 create", peer, 0.25, "s", at_most=True)
    shares = [100 * size_of(path.iterdir()) / size_of(files) for path in (store, theirs)]
    yield Row("The store's size", shares[0], "limit", 16, 1, "%", at_most=True)
    yield Row("The store's size", shares[0], "par2", shares[1], None, "%")
    ours = timed(*FECSTREAM, "verify", "-q", tree, "--store", store, rounds=3)
    peer = timed(par2(), "verify", "-q", "-q", "-B", tree, theirs / "set.par2", rounds=3)
    yield Row(f"`verify --store`, {what}", ours, "par2 verify", peer, 1, "s", at_most=True)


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
    for count in 100_000, 1_000_000:
        tree, store = write_files(folder / f"{count}", count, 1000), folder / f"store-{count}"
        place = tree, "--store", store
        costs.append({"protect": cost("protect", *place), "scrub": cost("scrub", *place)})
        if count == 100_000:
            yield idle_update(tree, store)
        (tree / "0000/file-0000000.dat").write_bytes(b"edited")
        costs[-1]["protect --update"] = cost("protect", "--update", *place)
    for work, (seconds, peak) in costs[1].items():
        small, work = costs[0][work][0], f"`{work}` with a store, 1,000,000 files"
        yield Row(work, seconds, "100,000 files", small, 11, "s", at_most=True)
        yield Row(f"{work}, peak memory", peak, "limit", 1024, 1, "MiB", at_most=True)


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
        rounds = [[seconds(command, is_cached) for command in commands] for _ in range(3)]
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
    for part in beside_par2, many_files, one_edit:
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))
