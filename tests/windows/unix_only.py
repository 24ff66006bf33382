"""A pytest plugin that lets the storage tests run under Wine, and skips those that cannot."""

import _winapi
import os
import traceback
from pathlib import Path

import pytest

from support import ROOT

del _winapi.CopyFile2  # Wine 8 lacks it, and `shutil` then copies by itself.

UNIX_ONLY = {
    "test_a_file_in_use_is_left_alone_and_named": "Windows replaces no file that is being read",
    "test_one_of_two_that_append_at_once_raises": "Windows replaces no file that is being read",
    "test_a_restored_file_is_as_private_as_it_was": "Windows has no modes",
    "test_appending_gives_what_writing_at_once_does": "Windows has no modes",
}


@pytest.fixture(autouse=True)
def _skip_what_needs_unix(request, monkeypatch, tmp_path):
    """It comes after `tmp_path`, for which pytest tries to make a link."""
    if reason := UNIX_ONLY.get(request.node.originalname):
        pytest.skip(reason)
    monkeypatch.setattr(os, "symlink", lambda *_, **__: pytest.skip("Wine makes no links"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Only if it is the test that asks for what is not here, and not the product."""
    try:
        return (yield)
    except (AttributeError, ModuleNotFoundError) as error:
        asker = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        of_system = ("module 'os' ", "module 'signal' ", "'os.stat_result' ", "No module ")
        if str(error).startswith(of_system) and asker.is_relative_to(ROOT / "tests"):
            pytest.skip(str(error))
        raise
