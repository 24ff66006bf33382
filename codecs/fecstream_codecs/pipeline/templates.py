"""Presets that take parameters. Each is a function from those to the text of its stages."""

from collections.abc import Callable
from typing import NamedTuple

from fecstream_codecs.base.syntax import Parameter, ParameterError, flag, integer_in, one_of

_CCSDS_WORD = 223
_DVB_PUNCTURING = {
    "1/2": "",
    "2/3": ",puncture=1101",
    "3/4": ",puncture=110110",
    "5/6": ",puncture=1101100110",
    "7/8": ",puncture=11010101100110",
}


class Template(NamedTuple):
    expand: Callable[..., str]
    parameters: tuple[Parameter, ...]
    summary: str

    @property
    def by_default(self) -> str:
        return self.expand(**{parameter.name: parameter.default for parameter in self.parameters})


def _ccsds_tm(size: int, depth: int, basis: str, nrzm: bool, conv: bool) -> str:
    if size > _CCSDS_WORD:  # No word is so long, so this is the size of the whole frame.
        size, rest = divmod(size, depth)
        if rest or size > _CCSDS_WORD:
            problem = f"a frame is `depth` words of equal size, each of at most {_CCSDS_WORD} bytes"
            raise ParameterError("size", problem)
    return (
        f"rs({size + 32},{size},poly=0x187,fcr=112,step=11,basis={basis},depth={depth})"
        " | scramble(ccsds) | sync(0x1acffc1d)"
        + " | nrzm" * nrzm
        + " | conv(171,133,invert=01)" * conv
    )


def _dvb_ts(rate: str) -> str:
    return (
        "scramble(dvb) | rs(204,188) | forney(12,17) | sync(dvb)"
        f" | conv(171,133{_DVB_PUNCTURING[rate]})"
    )


TEMPLATES = {
    "ccsds-tm": Template(
        _ccsds_tm,
        (
            Parameter("size", integer_in(1, 8 * _CCSDS_WORD), _CCSDS_WORD),
            Parameter("depth", integer_in(1, 8), 1),
            Parameter("basis", one_of("dual", "conventional"), "dual"),
            flag("nrzm"),
            flag("conv", True),
        ),
        "Sends and receives CCSDS telemetry frames",
    ),
    "dvb-ts": Template(
        _dvb_ts,
        (Parameter("rate", one_of(*_DVB_PUNCTURING), "1/2"),),
        "Sends and receives a transport stream with the coding of DVB-S",
    ),
}
