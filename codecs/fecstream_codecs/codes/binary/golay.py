"""The binary Golay codes."""

from fecstream_codecs.base.quantities import integer
from fecstream_codecs.base.syntax import Parameter, ParameterError
from fecstream_codecs.codes.binary.cyclic import systematic_checks
from fecstream_codecs.codes.binary.linear_code import BOUNDED, COMPLETE, LinearCode
from fecstream_codecs.codes.packed import PackedStage, decoders

GENERATOR = 0xC75


class Golay(PackedStage):
    name = "golay"
    summary = "Corrects three bits in each word; with n = 24 it also detects four"
    example = "golay(24,12)"
    parameters = (Parameter("n", integer), Parameter("k", integer), decoders(BOUNDED, COMPLETE))

    def __init__(self, n: int, k: int, decoder: str) -> None:
        if n not in (23, 24) or k != 12:
            raise ParameterError(
                "n" if k == 12 else "k", "there are only golay(23,12) and golay(24,12)"
            )
        code = LinearCode(*systematic_checks(23, GENERATOR), decoder, distance=7)
        super().__init__(code.extended() if n == 24 else code, n=n, k=k, decoder=decoder)
