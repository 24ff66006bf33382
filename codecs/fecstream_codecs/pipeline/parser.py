"""From a line of text to stages."""

import functools
import math

from fecstream_codecs.base import syntax
from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.framing.frame import Framing
from fecstream_codecs.pipeline import registry
from fecstream_codecs.pipeline.templates import TEMPLATES
from fecstream_codecs.stages.stage import Stage

MAX_STAGES = 16
MAX_EXPANSION = 1024
_WHERE_TO_LOOK = "`fecstream codes` lists them, and most satellites need a form of ccsds-tm"


class ParsedPipeline:
    """Stages in encoding order, and the container's framing if the text gives one."""

    def __init__(self, text: "str | ParsedPipeline" = "default") -> None:
        if not isinstance(text, str | ParsedPipeline):
            raise TypeError(f"a pipeline is text, not {type(text).__name__}")
        self.stages, self.framing, self._text = _parse(str(text))

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ParsedPipeline) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    @property
    def rate(self) -> float:
        """Data bytes for each coded byte, before the container's own overhead."""
        return _rate(self.stages)


def _rate(stages: tuple[Stage, ...]) -> float:
    return math.prod(stage.block / stage.coded_block for stage in stages)


@holding_tables(32)
def _parse(text: str) -> tuple[tuple[Stage, ...], Framing | None, str]:
    calls = []
    for call in syntax.parse(text):
        preset = registry.PRESETS.get(call.name.text)
        if template := TEMPLATES.get(call.name.text):
            calls += syntax.parse(call.apply(template.parameters, template.expand))
        elif preset and call.name.text not in registry.STAGES:
            if call.arguments:
                call.name.fail(f"this preset takes no parameters; it stands for {preset.pipeline}")
            calls += syntax.parse(preset.pipeline)
        else:
            calls.append(call)
        # A container adds `frame` to the text that it stores, so that one cannot count.
        if len(calls) - (calls[-1].name.text == Framing.name) > MAX_STAGES:
            call.name.fail(f"a pipeline has at most {MAX_STAGES} stages, besides frame")

    stages: list[Stage] = []
    framing = None
    for call in calls:
        name = call.name.text
        if framing:
            call.name.fail(f"nothing can follow {framing}, which must be the last stage")
        if name == Framing.name:
            framing = call.apply(Framing.parameters, Framing.build)
        elif name in registry.STAGES:
            kind = registry.stage_class(name)
            build = functools.partial(kind.build, stages[-1] if stages else None)
            stages.append(call.apply(kind.parameters, build))
        else:
            known = [*registry.STAGES, Framing.name, *registry.PRESETS]
            call.name.fail(syntax.unknown("stage or preset", name, known, _WHERE_TO_LOOK))
    if (expansion := 1 / _rate(tuple(stages))) > MAX_EXPANSION:
        raise PipelineError(f"this makes data {expansion:,.0f} times longer; the limit is 1,024")
    return tuple(stages), framing, " | ".join(str(part) for part in (*stages, framing) if part)
