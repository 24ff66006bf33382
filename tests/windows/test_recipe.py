"""The manual's commands for Windows, in Wine's cmd."""

import os
import re
import subprocess

import pytest

from manual import recipe
from stored import hole, rot, store
from support import ROOT, random_bytes

pytestmark = pytest.mark.skipif(
    "FECSTREAM_WINE" not in os.environ, reason="`make test-windows` runs these"
)


def test_the_commands_and_the_task_without_the_py_launcher_or_a_scheduler(tmp_path):
    here = f"Z:{tmp_path}/".replace("/", "\\")
    changes = dict.fromkeys(["C:\\", "D:\\", "E:\\"], here) | {
        "py -m": r"P:\python\python -m",
        # Wine's schtasks refuses /sc, so this shows the task's command as cmd hands it over.
        "schtasks": r'P:\python\python -c "import sys; print(sys.argv[-1])"',
    }
    script = recipe("docs/windows.md", "schtasks", changes)
    photo = store(tmp_path / "Photos/a.raw", data := random_bytes(100_000))
    (tmp_path / "sitecustomize.py").write_text("import _winapi; del _winapi.CopyFile2  # Wine 8")
    settings = {
        "FECSTREAM_CACHE_DIR": r"P:\kernels",  # The caches that wine.sh fills.
        "PYTHONPYCACHEPREFIX": r"P:\bytecode",
        # So pip finds the libraries and the build's tools, and installs only fecstream.
        "PYTHONPATH": rf"{here};P:\python\Lib\site-packages",
        "PIP_NO_INDEX": "1",
        "PIP_COMPILE": "0",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this one backwards.
    }

    def cmd(lines):
        checked = re.sub(r"(?<!\^)\n", "\nif errorlevel 1 exit 1\n", lines)
        (tmp_path / "typed.bat").write_text(f"@echo off\n{checked}", newline="\r\n")
        command = "wine", "cmd", "/c", f"{here}typed.bat"
        options = {"cwd": ROOT, "env": os.environ | settings, "timeout": 300}
        ran = subprocess.run(command, input=b"", capture_output=True, **options)
        assert ran.returncode == 0, (ran.stdout + ran.stderr).decode(errors="replace")
        return ran.stdout.decode()

    task = cmd(script).splitlines()[-1]
    rot(photo, hole(5000, 300))
    cmd(f"{task}\n")
    assert photo.read_bytes() == data
    assert "repaired" in (tmp_path / "photos.log").read_text()
