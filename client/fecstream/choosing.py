"""Choosing a code with evidence."""


def analyze() -> None:
    raise NotImplementedError


def simulate() -> None:
    raise NotImplementedError


def plan() -> None:
    raise NotImplementedError
