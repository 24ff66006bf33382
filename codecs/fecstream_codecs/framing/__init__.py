"""Stages that detect errors or move them about, but correct none."""
