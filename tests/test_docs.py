"""Examples run: `python` and `bash` blocks in the docs, and docstrings.

An `output` block shows lines that its page's `bash` blocks print, with … for any text.
"""

import contextlib
import doctest
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import fecstream
from fecstream_codecs import codes
from fecstream_codecs.pipeline import registry
from support import ROOT, damaged

USUAL_ADDRESS = "127.0.0.1:50051"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def pages_with(language):
    found = {page.name: blocks(page, language) for page in PAGES}
    return [pytest.param("\n".join(parts), id=name) for name, parts in found.items() if parts]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_examples(source, request, names):
    """Those that name the usual address get the test's own server."""
    if USUAL_ADDRESS in source:
        source = source.replace(USUAL_ADDRESS, request.getfixturevalue("server").address)
    examples = doctest.DocTestParser().get_doctest(source, names, "example", None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("source", pages_with("python"))
def test_python_examples(source, request):
    run_examples(source, request, {})


@pytest.mark.parametrize("name", [name for name in fecstream.__all__ if name != "__version__"])
def test_each_public_name_has_an_example_that_runs(name, request):
    run_examples(getattr(fecstream, name).__doc__, request, {"fecstream": fecstream})


def test_the_package_has_an_example_that_runs(request):
    run_examples(fecstream.__doc__, request, {})


def test_the_python_guide_covers_the_public_names():
    guide = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in fecstream.__all__ if not re.search(rf"[`.]{name}\b", guide)] == []


def run_shell(script, folder):
    """Returns the exit status and all that was printed. Nothing that it starts outlives it."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryFile("w+", errors="replace") as printed:
        shell = subprocess.Popen(
            ["bash", "-e", "-o", "pipefail", "-c", script],
            env=os.environ | {"PATH": path, "TMPDIR": str(folder)},
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
        try:
            status = shell.wait(timeout=900)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        printed.seek(0)
        return status, printed.read()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "bash")], ids=lambda p: p.name)
@pytest.mark.slow
def test_shell_examples(page, tmp_path):
    shutil.copytree(ROOT / "docs", "docs")
    status, printed = run_shell("\n".join(blocks(page, "bash")), tmp_path)
    assert status == 0, printed

    lines = (line.rstrip() for line in printed.splitlines())  # Used up as we go, so order counts.
    for shown in "".join(blocks(page, "output")).splitlines():
        pattern = ".*".join(map(re.escape, shown.split("…")))
        assert any(re.fullmatch(pattern, line) for line in lines), f"{shown}\nis not in\n{printed}"


def test_a_code_takes_one_file_and_one_line(tmp_path, monkeypatch):
    guide = (ROOT / "docs" / "architecture.md").read_text()
    (tmp_path / "simplex.py").write_text(re.search(r"(?ms)^```py\n(.*?)^```", guide)[1])
    monkeypatch.setattr(codes, "__path__", [*codes.__path__, str(tmp_path)])
    monkeypatch.setitem(registry.STAGES, *re.search(r'`"(\w+)": "(.*?)"`', guide).groups())

    assert "simplex(k,decoder=)" in [code.usage for code in registry.listing().codes]
    assert fecstream.analyze("simplex(4)").weights == [1, *[0] * 7, 15, *[0] * 7]
    received = damaged(fecstream.encode(b"new" * 100, "simplex(4)"), "bsc(0.01)")
    data, report = fecstream.recover(received)
    assert (data, report.codes["simplex"].corrected_blocks > 0) == (b"new" * 100, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], target
