"""Random histories of a small tree. No bytes that the user wrote go, and no verdict is false."""

from tree_model import SidecarTree, run_machine


def test_sidecars():
    run_machine(SidecarTree)
