"""Run fuzz targets with bounds checks on, and under caps on memory and on each case's time."""

import argparse
import faulthandler
import importlib
import os
import pkgutil
import random
import resource
import subprocess
import sys
import time

from fuzz import TARGETS

MEMORY, SECONDS, CASE_SIZE = 3 * 1024**3, 10, 256
PACKAGES = "fecstream", "fecstream_codecs", "fecstream_proto", "fecstream_server"
# A case that hangs never returns to be timed. This leaves room for compiling.
HANG_SECONDS = 300


def load(name):
    from fuzz.choices import Choices

    module, function = TARGETS[name].split(":")
    target = getattr(importlib.import_module(f"fuzz.{module}"), function)

    def timed(case):
        started = time.process_time()
        return target(Choices(case)), time.process_time() - started

    def run(case):
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        try:
            outcome, seconds = timed(case)
            assert seconds < SECONDS or timed(case)[1] < SECONDS  # The first time may compile.
        except BaseException:
            print(f"repeat with: python -m fuzz {name} --case {case.hex()}", file=sys.stderr)
            raise
        finally:
            faulthandler.cancel_dump_traceback_later()
        return outcome

    return run


def seeded(name, first, count):
    run, outcomes = load(name), {}
    for seed in range(first, first + count):
        outcome = run(random.Random(seed).randbytes(CASE_SIZE))
        outcomes[outcome] = outcomes.get(outcome, 0) + 1
    print(name, outcomes, flush=True)
    assert len(outcomes) > 1, "every case ended the same way, so the target reaches too little"


def guided(name, seconds):
    import atheris

    from fecstream_codecs import kernels

    # numba cannot compile instrumented code, so kernels are imported first.
    for module in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}."):
        importlib.import_module(module.name)
    with atheris.instrument_imports(include=PACKAGES, enable_loader_override=False):
        run = load(name)
        importlib.import_module("fecstream_codecs.pipeline.registry").listing()
        for public in (package := importlib.import_module("fecstream")).__all__:
            getattr(package, public)
    flags = f"-max_total_time={seconds}", f"-max_len={CASE_SIZE}", "-len_control=0", "-seed=1"
    quiet = (
        "-rss_limit_mb=0",
        "-print_funcs=0",
        "-verbosity=0",
        "-print_final_stats=1",
        f"-exact_artifact_path={os.devnull}",
    )
    atheris.Setup([sys.argv[0], *flags, *quiet], lambda case: run(case) and None)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"any of {', '.join(TARGETS)}; all by default")
    parser.add_argument("--cases", type=int, default=100, help="seeded cases for each target")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--case", type=bytes.fromhex, help="only this case")
    parser.add_argument("--atheris", type=int, metavar="SECONDS", help="let coverage lead")
    arguments = parser.parse_args()
    os.environ["NUMBA_BOUNDSCHECK"] = "1"
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    names = arguments.targets or list(TARGETS)
    for name in names:
        if arguments.case is not None:
            print(load(name)(arguments.case))
        elif not arguments.atheris:
            seeded(name, arguments.first, arguments.cases)
        elif len(names) == 1:
            guided(name, arguments.atheris)
        else:  # atheris ends the process.
            command = sys.executable, "-m", "fuzz", name, f"--atheris={arguments.atheris}"
            subprocess.run(command, check=True)


main()
