"""Tests that are slow or need outside tools. `make test-production` installs and runs them."""

import contextlib
import os
import subprocess
from pathlib import Path

import pytest

TOOLS = os.environ.get("FECSTREAM_TOOLS")
if TOOLS:
    folders = [str(Path(TOOLS, folder)) for folder in ("usr/bin", "usr/sbin", "bin", "conda/bin")]
    os.environ["PATH"] = os.pathsep.join([*folders, os.environ["PATH"]])
else:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture
def run():
    """Runs a tool, which must succeed, and returns all that it said."""

    def run_tool(*command, **options):
        result = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout + result.stderr

    return run_tool


@pytest.fixture
def start():
    """Starts a program that runs until the test is over."""
    with contextlib.ExitStack() as stack:

        def start_program(*command, **options):
            process = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(process.terminate)
            return process

        yield start_program
