"""Stages that correct errors, one family of codes in each file."""
