"""What a sidecar and par2 each repair at 14%. Prints the table in docs/storage.md."""

import os
import subprocess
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


if __name__ == "__main__":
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
