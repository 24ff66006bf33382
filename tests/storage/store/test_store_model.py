"""The random histories of tests/storage/test_model.py, with a store."""

from dataclasses import replace

import pytest
from hypothesis.stateful import precondition, rule

import fecstream
from tree_model import CHOICE, SidecarTree, has_files, run_machine


class StoreTree(SidecarTree):
    """With four times as much parity as data, anything can be rebuilt, even a ruined file."""

    def __init__(self):
        super().__init__()
        self.options["store"] = self.home / "store"
        self.ballast = self.root / "ballast"  # So that the disk never looks unmounted.
        self.ballast.write_bytes(bytes(range(256)) * 8)

    def protect(self, prune):
        return fecstream.protect(self.root, "400%", update=True, force=True, **self.options)

    def judge(self, result, file, before, after):
        assert result.outcome != "lost", result
        if result.outcome == "moved":  # That was said of the file that had this name before.
            return
        super().judge(result, file, before, after)

    @has_files
    @rule(choice=CHOICE)
    def delete_and_restore(self, choice):
        if (file := self.files[path := self.pick(choice)]).is_protected:
            path.unlink()
            (result,) = fecstream.repair(path, **self.options)
            if result.outcome == "moved" or result.path != str(path):  # A new copy passes for it.
                path.write_bytes(file.meant)
                self.files[path] = replace(file, has_its_time=False, ruined=False)
            else:
                assert (result.outcome, path.read_bytes()) == ("repaired", file.meant)
                self.files[path] = replace(file, has_its_time=True, ruined=False)

    @has_files
    @rule(choice=CHOICE)
    def delete_update_and_revert(self, choice):
        self.update()
        self.scrub()
        file = self.files[path := self.pick(choice)]
        path.unlink()
        self.protect(False)
        fecstream.repair(path, revert=True, **self.options)
        assert path.read_bytes() == file.meant
        file.before_update = None

    def checked(self, command):
        """The history of a file that is repaired has what the repair replaced on top."""
        before, results = self.contents(), super().checked(command)
        for path, data in self.contents().items():
            if data != before[path]:
                self.files[path].before_update = before[path]
        return results

    @precondition(lambda self: len(list(self.options["store"].glob("*"))) > 4)
    @rule(choice=CHOICE)
    def lose_a_file_of_the_store(self, choice):
        self.update()
        self.scrub()
        parts = sorted(self.options["store"].glob("[0-9a-fm]*"))
        parts[choice % len(parts)].unlink()
        self.scrub()
        assert all(part.exists() for part in parts)


@pytest.mark.slow
def test_the_store():
    run_machine(StoreTree)
