"""Random histories of a small tree. No bytes that the user wrote go, and no verdict is false."""

from hypothesis.stateful import rule

from tree_model import CHOICE, SidecarTree, has_files, run_machine


class WithDisguisedRot(SidecarTree):
    @has_files
    @rule(choice=CHOICE)
    def accept_rot_and_undo_that(self, choice):
        """Chance alone seldom gives these steps in this order."""
        self.decay(choice, ruin=False)
        self.shift(choice)
        self.update()
        if any(file.before_update for file in self.files.values()):
            self.revert()


def test_sidecars():
    run_machine(WithDisguisedRot)
