"""The stages and presets on offer, as plain text."""

from typing import NamedTuple

RECEIVING = frozenset(("sync", "ccsds-tm", "dvb-ts", "voyager-tm"))
"""The stage that makes a pipeline a receiver, and the presets that have it."""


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
