"""The manual's blocks, for the tests that run them."""

import os
import re
import sys
from pathlib import Path

from support import ROOT, started_server

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
USUAL_ADDRESS = "127.0.0.1:50051"
BIN = Path(sys.executable).parent
ANY_PORTS = {"FECSTREAM_LISTEN": "127.0.0.1:0", "FECSTREAM_METRICS": "127.0.0.1:0"}


def blocks(page, language):
    return re.findall(rf"(?ms)^```(?:{language})\n(.*?)^```", page.read_text())


def recipe(page, words, changes=None):
    """The one `sh` or `bat` block with these words. test_docs.py looks for such a call for each."""
    (script,) = [block for block in blocks(ROOT / page, "sh|bat") if words in block]
    for theirs, ours in (changes or {}).items():
        assert theirs in script
        script = script.replace(theirs, str(ours))
    return script


def under(root, text):
    """A script or a unit with its paths moved into `root`, where systemctl starts nothing."""
    text = re.sub(r"(?<![^\s=])/(?!bin/|dev/)(?=\w)", f"{root}/", text)
    return text.replace("systemctl ", f"systemctl --root={root} ").replace(" --now", "")


def exec_start(unit):
    """The unit's command, for a shell."""
    return re.search(r"(?m)^ExecStart=(.*)", unit.replace("\\\n", " "))[1].replace("$$", "$")


def activated(**more):
    """The environment of a reader who has our command."""
    return os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | more


def served_by(line, **options):
    """The server that this line starts, on free ports. The shell drops the helper's own command."""
    shell = "bash", "-c", f"exec env {line}"
    return started_server(prefix=shell, env=activated(**ANY_PORTS), **options)
