"""Examples run: `python` and `bash` blocks in the docs, and docstrings.

An `output` block shows lines that its page's `bash` blocks print, with … for any text.
Each `sh` or `bat` block needs a test of its own, which gets it from `manual.recipe`.
"""

import contextlib
import doctest
import os
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import grpc
import pytest

import fecstream
from fecstream_codecs import codes
from fecstream_codecs.base.witness import Witness
from fecstream_codecs.pipeline import registry
from fecstream_server.calls.catalog import Catalog
from fecstream_server.settings import load
from manual import BIN, PAGES, USUAL_ADDRESS, activated, blocks, recipe, served_by
from serving import OpenStream, connect
from support import ROOT, damaged, fetch, started_server


def pages_with(language):
    found = {page.name: blocks(page, language) for page in PAGES}
    return [pytest.param("\n".join(parts), id=name) for name, parts in found.items() if parts]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Witness, "counts", None)  # An example may start the collector.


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
    with tempfile.TemporaryFile("w+", errors="replace") as printed:
        shell = subprocess.Popen(
            ["bash", "-e", "-o", "pipefail", "-c", script],
            env=activated(TMPDIR=str(folder)),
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


def test_each_sh_and_bat_block_has_a_test():
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.[ps][yh]"))
    claims = re.findall(r'\brecipe\(\s*"(.+?)",\s*"(.+?)"', sources)
    claimed = {(ROOT / page, recipe(page, words)) for page, words in claims}
    assert {(page, block) for page in PAGES for block in blocks(page, "sh|bat")} == claimed


@pytest.mark.slow
def test_the_first_commands_with_the_set_up_done_and_one_file_of_tests(tmp_path, monkeypatch):
    Path("bin").symlink_to(BIN)
    Path("runtime").touch(), Path("installed").touch()
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("MAKEFLAGS", f"VENV={tmp_path}")
    monkeypatch.setenv("PYTEST_ADDOPTS", "-p no:cacheprovider tests/test_names.py")
    status, printed = run_shell(recipe("README.md", "make demo"), tmp_path)
    assert status == 0, printed
    assert re.search(r"(?s)identical to the original.* \d+ passed", printed)


@pytest.mark.slow
def test_each_way_to_give_a_setting():
    script = recipe("docs/configuration.md", "--max-streams")
    Path("fecstream.toml").write_text(script.partition("which has: ")[2])
    for line in script.splitlines():
        with served_by(line) as server, connect(server.address) as channel:
            streams = [OpenStream(channel) for _ in range(48)]  # One client's share of 64.
            with pytest.raises(grpc.RpcError, match="max_streams, 48"):
                OpenStream(channel)
            assert {stream.finish() for stream in streams} == {grpc.StatusCode.OK}


@pytest.mark.parametrize("settings", blocks(ROOT / "docs" / "configuration.md", "toml"))
def test_settings_examples(settings, tmp_path):
    (path := tmp_path / "fecstream.toml").write_text(settings)
    Catalog(load({"config": str(path)}, {}))


@pytest.mark.slow
def test_the_security_example(tmp_path):
    script = recipe("docs/configuration.md", "openssl")
    before, serve, after = re.split(r"(?m)^(fecstream serve .*)", script)
    status, printed = run_shell(before, tmp_path)
    assert status == 0, printed
    Path("backup.tar").write_bytes(b"precious")
    with served_by(serve) as server:
        status, printed = run_shell(after.replace(USUAL_ADDRESS, server.address), tmp_path)
    assert status == 0, printed
    assert fecstream.decode(Path("backup.tar.fec").read_bytes()) == b"precious"


@pytest.mark.slow
def test_the_example_of_planning_from_metrics(tmp_path):
    script = recipe("docs/monitoring.md", "plan --from")
    with started_server() as server, fecstream.Client(server.address) as client:
        client.decode(damaged(fecstream.encode(bytes(1_000_000)), "bsc(1e-4)"))
        script = script.replace("127.0.0.1:9464", server.metrics_address)
        status, printed = run_shell(script, tmp_path)
    assert (status, "bsc(" in printed) == (0, True), printed


def test_the_manual_lists_exactly_the_servers_metrics(server):
    served = re.findall(r"(?m)^# TYPE (?!process_)(\w+)", fetch(server.metrics_address, "/metrics"))
    manual = (ROOT / "docs" / "monitoring.md").read_text()
    assert set(re.findall(r"`((?:fecstream|grpc_server)_\w+)`", manual)) == set(served)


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
