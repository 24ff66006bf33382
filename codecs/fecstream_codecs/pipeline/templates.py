"""Presets that take parameters. Each is a function from those to the text of its stages."""

from collections.abc import Callable
from typing import NamedTuple

from fecstream_codecs.base.syntax import Parameter, ParameterError, flag, integer_in, one_of

_CCSDS_WORD = 223
_RANDOMISERS = {
    **dict.fromkeys(("true", "1"), " | scramble(ccsds)"),
    **dict.fromkeys(("false", "0"), ""),
    "long": " | scramble(ccsds-long)",
}
_VOYAGER = (
    "sync(0x03915ed3,size=824) | rs(239,207,fcr=1,depth=4) | pad(4) | conv(133,171,invert=01)"
)
_DVB_PUNCTURING = {
    "1/2": "",
    "2/3": ",puncture=1101",
    "3/4": ",puncture=110110",
    "5/6": ",puncture=1101100110",
    "7/8": ",puncture=11010101100110",
}
# EN 302 307-1, tables 5a and 5b: the bits that the BCH code and the LDPC code each take in.
_DVB_S2_SIZES = {
    "normal": {
        "1/4": (16008, 16200),
        "1/3": (21408, 21600),
        "2/5": (25728, 25920),
        "1/2": (32208, 32400),
        "3/5": (38688, 38880),
        "2/3": (43040, 43200),
        "3/4": (48408, 48600),
        "4/5": (51648, 51840),
        "5/6": (53840, 54000),
        "8/9": (57472, 57600),
        "9/10": (58192, 58320),
    },
    "short": {
        "1/4": (3072, 3240),
        "1/3": (5232, 5400),
        "2/5": (6312, 6480),
        "1/2": (7032, 7200),
        "3/5": (9552, 9720),
        "2/3": (10632, 10800),
        "3/4": (11712, 11880),
        "4/5": (12432, 12600),
        "5/6": (13152, 13320),
        "8/9": (14232, 14400),
    },
}
_DVB_S2_FRAMES = {"normal": (64800, 0x1002D), "short": (16200, 0x402B)}


class Template(NamedTuple):
    expand: Callable[..., str]
    parameters: tuple[Parameter, ...]
    summary: str

    @property
    def by_default(self) -> str:
        return self.expand(**{parameter.name: parameter.default for parameter in self.parameters})


def _ccsds_tm(size: int, depth: int, basis: str, nrzm: bool, conv: bool, scramble: str) -> str:
    if size > _CCSDS_WORD:  # No word is so long, so this is the size of the whole frame.
        size, rest = divmod(size, depth)
        if rest or size > _CCSDS_WORD:
            problem = f"a frame is `depth` words of equal size, each of at most {_CCSDS_WORD} bytes"
            raise ParameterError("size", problem)
    return (
        f"rs({size + 32},{size},poly=0x187,fcr=112,step=11,basis={basis},depth={depth})"
        + _RANDOMISERS[scramble]
        + " | sync(0x1acffc1d)"
        + " | nrzm" * nrzm
        + " | conv(171,133,invert=01)" * conv
    )


def _dvb_ts(rate: str) -> str:
    return (
        "scramble(dvb) | rs(204,188) | forney(12,17) | sync(dvb)"
        f" | conv(171,133{_DVB_PUNCTURING[rate]})"
    )


def _dvb_s2(rate: str, frame: str) -> str:
    if rate not in _DVB_S2_SIZES[frame]:
        raise ParameterError("rate", f"{frame} frames have no rate {rate}")
    (data, k), (n, poly) = _DVB_S2_SIZES[frame][rate], _DVB_S2_FRAMES[frame]
    return f"bch({k},{data},poly={poly:#x}) | ldpc(dvb-s2,{n},{k})"


TEMPLATES = {
    "ccsds-tm": Template(
        _ccsds_tm,
        (
            Parameter("size", integer_in(1, 8 * _CCSDS_WORD), _CCSDS_WORD),
            Parameter("depth", integer_in(1, 8), 1),
            Parameter("basis", one_of("dual", "conventional"), "dual"),
            flag("nrzm"),
            flag("conv", True),
            Parameter("scramble", one_of(*_RANDOMISERS), "true"),
        ),
        "Sends and receives CCSDS telemetry frames",
    ),
    "dvb-ts": Template(
        _dvb_ts,
        (Parameter("rate", one_of(*_DVB_PUNCTURING), "1/2"),),
        "Sends and receives a transport stream with the coding of DVB-S",
    ),
    "voyager-tm": Template(lambda: _VOYAGER, (), "Sends and receives the frames of Voyager 1"),
    "dvb-s2": Template(
        _dvb_s2,
        (
            Parameter("rate", one_of(*_DVB_S2_SIZES["normal"]), "1/2"),
            Parameter("frame", one_of(*_DVB_S2_FRAMES), "normal"),
        ),
        "The BCH and LDPC codes of DVB-S2",
    ),
}
