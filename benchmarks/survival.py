"""What we and par2 each repair at 14%. Prints the tables in docs/storage.md and docs/store.md.

Name `sidecar` or `store` for just one of them.
"""

import os
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import fecstream
from benchmarks.measure import MIB, random_bytes
from benchmarks.suites.storage import par2
from fecstream_codecs.analysis.channels import Channel

DATA, ROW = random_bytes(64 * MIB), 74 * 4096


def through(channel):
    return lambda data: b"".join(Channel(channel, seed=len(data)).transmit([data]))


def keep(data):
    return data


CASES = {
    "An 8 MiB hole": (through("burst(8MiB,at=20MiB)"), keep),
    "A hole of 8.9 MiB": (through("burst(9114KiB,at=20MiB)"), keep),
    "The last 8 MiB cut off": (lambda data: data[: -8 * MIB], keep),
    "Up to 5,000 bytes inserted or deleted, twice a MiB": (through("slip(2e-6,size=5000)"), keep),
    "The parity's first 64 KiB lost, and a 4 MiB hole": (
        through("burst(4MiB)"),
        lambda data: data[64 * 1024 :],
    ),
    "Bit errors at 1e-6, in the file and the parity": (through("bsc(1e-6)"),) * 2,
    "Bit errors at 1e-3, in the file and the parity": (through("bsc(1e-3)"),) * 2,
    "One bad 4 KiB sector in every 100 KiB": (through("burst(4KiB,every=100KiB)"), keep),
    "One bad sector in every 296 KiB, the length of a row": (
        through(f"burst(4KiB,every={ROW})"),
        keep,
    ),
    "Bit errors at 1e-3 and one byte deleted": (
        lambda data: through("bsc(1e-3)")(data[: 30 * MIB] + data[30 * MIB + 1 :]),
        keep,
    ),
}


def survives(files, harms, repair):
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            (path := Path(folder, name)).write_bytes(harms[name != "data"](content))
            os.utime(path, ns=(1, 1))
        repair(Path(folder, "data"))
        return "repaired" if Path(folder, "data").read_bytes() == DATA else "lost"


def protected(protect):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "data")).write_bytes(DATA)
        os.utime(file, ns=(1, 1))
        protect(file)
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def run_par2(*arguments):
    subprocess.run([par2(), *arguments], capture_output=True, timeout=600)


def sidecar_table():
    ours = protected(fecstream.protect)
    theirs = protected(lambda file: run_par2("create", "-r14", "-n1", file))
    shares = [sum(map(len, files.values())) / len(DATA) - 1 for files in (ours, theirs)]
    print("| Damage | fecstream ({:.1%}) | par2 ({:.1%}) |\n|---|---|---|".format(*shares))
    for name, harms in CASES.items():
        verdicts = (
            survives(ours, harms, fecstream.repair),
            survives(theirs, harms, lambda file: run_par2("repair", f"{file}.par2")),
        )
        print("| {} | {} | {} |".format(name, *verdicts), flush=True)


def mixed_tree():
    """500 files of up to 256 KiB in 20 folders, one of a tenth of it all, and one of a quarter."""
    chance = random.Random(0)
    sizes = {f"{n % 20}/{n}": int(100 * 2600 ** chance.random()) for n in range(500)}
    total = sum(sizes.values()) / 0.65
    sizes |= {"tenth": int(total / 10), "quarter": int(total / 4)}
    return {name: random_bytes(size, seed) for seed, (name, size) in enumerate(sizes.items())}


def deleting(share):
    def harm(files):
        left, names = share * sum(map(len, files.values())), sorted(files)
        for name in random.Random(1).sample(names, len(names)):
            if "/" in name and len(files[name]) <= left:
                left -= len(files.pop(name))
        return files

    return harm


def without(*starts):
    return lambda files: {name: data for name, data in files.items() if not name.startswith(starts)}


def in_file(name, harm):
    return lambda files: files | {name: harm(files[name])}


def in_all(harm):
    return lambda files: {name: harm(data) for name, data in files.items()}


def renamed(files):
    return {f"new/{name}" if name.startswith(("1", "q")) else name: files[name] for name in files}


def swapped(files):
    return files | {"quarter": files["tenth"], "tenth": files["quarter"]}


def cut_in_two(files):
    data = files.pop("quarter")
    return files | {"head": data[: len(data) // 2], "tail": data[len(data) // 2 :]}


TREE_CASES = {
    "Files deleted at random, 5% of the bytes": (deleting(0.05), keep),
    "Files deleted at random, 11% of the bytes": (deleting(0.11), keep),
    "A file of 10% deleted": (without("tenth"), keep),
    "Two folders deleted": (without("3/", "4/"), keep),
    "A file of 10% emptied": (in_file("tenth", lambda data: b""), keep),
    "Half of the files renamed": (renamed, keep),
    "Two large files swapped": (swapped, keep),
    "Bit errors at 1e-5, in every file and the parity": (in_all(through("bsc(1e-5)")),) * 2,
    "Bit errors at 1e-3, in every file and the parity": (in_all(through("bsc(1e-3)")),) * 2,
    "One byte cut out of a file of 25%": (in_file("quarter", lambda d: d[:9] + d[10:]), keep),
    "Bytes inserted or deleted twice a MiB in it": (
        in_file("quarter", through("slip(2e-6)")),
        keep,
    ),
    "That file cut in two": (cut_in_two, keep),
    "That file deleted": (without("quarter"), keep),
}


def lay_out(folder, files):
    shutil.rmtree(folder, ignore_errors=True)
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
        os.utime(folder / name, ns=(1, 1))


def read_all(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def store_table():
    files = mixed_tree()
    size = sum(map(len, files.values()))
    with tempfile.TemporaryDirectory() as folder:
        tree, parity = Path(folder, "tree"), Path(folder, "parity")

        def their_protect():
            parity.mkdir()
            blocks = f"-c{round(0.14 * size / 4096)}"
            run_par2("create", "-R", "-s4096", blocks, "-n1", "-B", tree, parity / "set", tree)

        def their_repair():
            strays = (tree / name for name in read_all(tree) if name not in files)
            run_par2("repair", "-B", tree, parity / "set.par2", *strays)

        def verdicts(protect, repair):
            lay_out(tree, files), lay_out(parity, {}), protect()
            made = read_all(parity)
            yield f"{sum(map(len, made.values())) / size:.1%}"
            for harm_tree, harm_parity in TREE_CASES.values():
                lay_out(tree, harm_tree(dict(files))), lay_out(parity, harm_parity(made)), repair()
                now = read_all(tree)
                whole = all(data in (now.get(n), now.get(f"new/{n}")) for n, data in files.items())
                yield "repaired" if whole else "lost"

        ours = verdicts(
            lambda: fecstream.protect(tree, store=parity),
            lambda: fecstream.repair(tree, store=parity, force=True),
        )
        shares, *rows = zip(list(ours), verdicts(their_protect, their_repair), strict=True)
    print("| Damage | fecstream ({}) | par2 ({}) |\n|---|---|---|".format(*shares))
    for name, row in zip(TREE_CASES, rows, strict=True):
        print("| {} | {} | {} |".format(name, *row))


if __name__ == "__main__":
    for table in sys.argv[1:] or ("sidecar", "store"):
        {"sidecar": sidecar_table, "store": store_table}[table]()
        print()
