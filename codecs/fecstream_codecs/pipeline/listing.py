"""The stages and presets on offer, as plain text."""

from typing import NamedTuple


class CodeEntry(NamedTuple):
    name: str
    usage: str
    summary: str
    example: str


class PresetEntry(NamedTuple):
    name: str
    pipeline: str
    summary: str


class Listing(NamedTuple):
    codes: list[CodeEntry]
    presets: list[PresetEntry]
