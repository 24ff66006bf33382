"""Examples run: `python` and `bash` blocks in the docs, and docstrings."""

import doctest
import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fecstream
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def pages_with(language):
    found = {p.name: re.findall(rf"(?ms)^```{language}\n(.*?)^```", p.read_text()) for p in PAGES}
    return [pytest.param("\n".join(blocks), id=name) for name, blocks in found.items() if blocks]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("source", pages_with("python"))
def test_python_examples(source):
    examples = doctest.DocTestParser().get_doctest(source, {}, "page", None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("script", pages_with("bash"))
def test_shell_examples(script):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    result = subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True)
    assert result.returncode == 0, result.stderr


def test_docstring_examples():
    homes = [importlib.import_module(name) for name in ("fecstream", *fecstream._HOMES)]
    results = [doctest.testmod(module) for module in homes]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
