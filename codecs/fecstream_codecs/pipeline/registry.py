"""Every stage and preset, by name. A stage's module is imported when a pipeline first uses it."""

import importlib
from typing import NamedTuple

from fecstream_codecs.base.syntax import usage
from fecstream_codecs.framing.frame import Framing
from fecstream_codecs.pipeline.listing import CodeEntry, Listing, PresetEntry
from fecstream_codecs.pipeline.templates import TEMPLATES
from fecstream_codecs.stages.stage import Stage

STAGES = {
    "rs": "codes.algebraic.reed_solomon:ReedSolomon",
    "parity": "codes.binary.parity:Parity",
    "repeat": "codes.binary.parity:Repeat",
    "hamming": "codes.binary.hamming:Hamming",
    "secded": "codes.binary.hamming:Secded",
    "golay": "codes.binary.golay:Golay",
    "cyclic": "codes.binary.cyclic:Cyclic",
    "bch": "codes.algebraic.bch:Bch",
    "linear": "codes.binary.linear:Linear",
    "ldpc": "codes.soft.ldpc:Ldpc",
    "conv": "codes.soft.convolutional:Convolutional",
    "turbo": "codes.soft.turbo:Turbo",
    "polar": "codes.soft.polar:Polar",
    "circ": "codes.disc.circ:Circ",
    "cdrom": "codes.disc.cdrom:CdRom",
    "dvd": "codes.disc.dvd:Dvd",
    "qr": "codes.algebraic.qr:Qr",
    "interleave": "framing.interleave:Interleave",
    "forney": "framing.forney:Forney",
    "scramble": "framing.scramble:Scramble",
    "crc": "framing.crc:Crc",
    "sync": "framing.sync:Sync",
    "pad": "framing.sync:Pad",
    "nrzm": "framing.nrzm:Nrzm",
}


class Preset(NamedTuple):
    pipeline: str
    summary: str


PRESETS = {
    "default": Preset(
        "rs(255,223,depth=4096) | frame(4096,crc32c)",
        "15% overhead; survives 120 KiB holes 2 MiB apart, or bit errors at 1e-3",
    ),
    "light": Preset(
        "rs(255,247,depth=4096) | frame(4096,crc32c)",
        "4% overhead; survives 24 KiB holes 2 MiB apart, or bit errors at 1e-6",
    ),
    "archive": Preset(
        "rs(255,223,depth=135168) | frame(4096,crc32c)",
        "15% overhead; survives 4 MiB holes 38 MiB apart",
    ),
    "live": Preset(
        "rs(255,223,depth=8) | frame(256,crc32c)",
        "29% overhead, and 703 bytes for a flushed line; survives bit errors at 1e-3",
    ),
    "ccsds-rs": Preset(
        "rs(255,223,poly=0x187,fcr=112,step=11,basis=dual)", "The Reed-Solomon code of CCSDS"
    ),
    "dvb-rs": Preset("rs(204,188)", "The Reed-Solomon code of DVB-S, DVB-C and DVB-T"),
    "cd": Preset("circ", "The audio CD's cross-interleaved code"),
    "cdrom": Preset("cdrom", "CD-ROM Mode 1 sectors"),
    "voyager": Preset(
        "golay(24,12) | interleave(64) | conv(171,133)", "The two codes that Voyager combined"
    ),
    "ccsds": Preset(
        "rs(255,223,poly=0x187,fcr=112,step=11,basis=dual,depth=5) | scramble(ccsds)"
        " | conv(171,133,invert=01)",
        "The concatenated code of CCSDS telemetry, at depth 5",
    ),
    "dvb-s": Preset(
        "rs(204,188) | forney(12,17) | conv(171,133)", "The channel coding of DVB-S, at rate 1/2"
    ),
    "ecc-memory": Preset("secded(72,64)", "The size of code that ECC memory uses"),
    **{
        name: Preset(
            template.by_default,
            template.summary + f": {usage(name, template.parameters)}" * bool(template.parameters),
        )
        for name, template in TEMPLATES.items()
    },
}


def stage_class(name: str) -> type[Stage]:
    module, _, attribute = STAGES[name].partition(":")
    found: type[Stage] = getattr(importlib.import_module(f"fecstream_codecs.{module}"), attribute)
    return found


def listing() -> Listing:
    kinds: list[type[Stage] | type[Framing]] = [*map(stage_class, STAGES), Framing]
    return Listing(
        [CodeEntry(k.name, usage(k.name, k.parameters), k.summary, k.example) for k in kinds],
        [PresetEntry(name, *preset) for name, preset in PRESETS.items()],
    )
