"""The grammar that pipelines and channels share: `name(value, key=value) | name | …`."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

from fecstream_codecs.base.errors import PipelineError, printable
from fecstream_codecs.base.quantities import integer

MAX_TEXT = 1_000_000
_MAX_TOKENS = 2000
_MOST_LISTED = 30
REQUIRED: Any = object()
# Commas are part of a value inside brackets, and anything is inside quotes. A bracket that is never
# closed takes all that it could have held, or each one would be searched from afresh.
_TOKEN = re.compile(r"""\s*+(?:"[^"]*+"|'[^']*+'|\[[^()|=]*\]|\[[^()|=]*+)\s*|[(),|=]|[^(),|=]+""")
_PUNCTUATION = set("(),|=")


@dataclass(frozen=True)
class Token:
    text: str
    """In lower case and without spaces; empty at the end of the source."""
    source: str
    start: int
    end: int

    @property
    def as_written(self) -> str:
        """With its case and inner spaces, but not its quotes."""
        text = self.source[self.start : self.end]
        return text[1:-1] if text[:1] in "\"'" and text[-1:] == text[:1] else text

    def fail(self, problem: str) -> NoReturn:
        """Raise an error that quotes the source and underlines this token."""
        left, right = max(0, self.start - 60), min(self.end, self.start + 60)
        before, culprit, after = (
            printable(re.sub(r"\s", " ", self.source[start:end]))
            for start, end in ((left, self.start), (self.start, right), (right, right + 30))
        )
        underline = " " * len(before) + "^" * max(1, len(culprit))
        raise PipelineError(f"{problem}\n  {before}{culprit}{after}\n  {underline}")


@dataclass(frozen=True)
class Parameter:
    name: str
    read: Callable[[str], Any]
    """Turns the text into a value, or raises ValueError with the reason."""
    default: Any = REQUIRED
    write: Callable[[Any], str] = str


class ParameterError(PipelineError):
    """Raised by whoever finds a value impossible; the parser then points at its token."""

    def __init__(self, parameter: str, problem: str) -> None:
        super().__init__(parameter, problem)
        self.parameter, self.problem = parameter, problem

    def __str__(self) -> str:
        return self.problem


@dataclass
class Term:
    name: Token
    arguments: list[tuple[Token | None, Token]] = field(default_factory=list)
    """Each value, with its key if it has one."""

    def apply(self, parameters: Sequence[Parameter], build: Callable[..., Any]) -> Any:
        """Call `build` with one keyword argument for each parameter."""
        tokens = self._match([parameter.name for parameter in parameters])
        values = {}
        for parameter in parameters:
            name, token = parameter.name, tokens.get(parameter.name)
            if token is None and parameter.default is REQUIRED:
                self.name.fail(f"{name} is missing from {usage(self.name.text, parameters)}")
            try:
                values[name] = parameter.default if token is None else parameter.read(token.text)
            except ValueError as problem:
                tokens[name].fail(f"{name}: {problem}")
        try:
            return build(**values)
        except ParameterError as error:
            tokens.get(error.parameter, self.name).fail(error.problem)

    def _match(self, names: list[str]) -> dict[str, Token]:
        tokens: dict[str, Token] = {}
        for place, (key, value) in enumerate(self.arguments):
            if key is None and place >= len(names):
                value.fail(f"{self.name.text} takes at most {len(names)} values")
            name = names[place] if key is None else key.text
            if name not in names:
                (key or value).fail(unknown(f"parameter of {self.name.text}", name, names))
            if name in tokens:
                (key or value).fail(f"{name} is given twice")
            tokens[name] = value
        return tokens


def parse(source: str) -> list[Term]:
    if len(source) > MAX_TEXT:
        raise PipelineError(f"the text has {len(source):,} characters; the limit is {MAX_TEXT:,}")
    tokens = _tokens(source)[::-1]

    def accept(symbol: str) -> bool:
        if found := tokens[-1].text == symbol:
            tokens.pop()
        return found

    def word(what: str) -> Token:
        if not tokens[-1].text or tokens[-1].text in _PUNCTUATION:
            tokens[-1].fail(f"expected {what}")
        return tokens.pop()

    calls: list[Term] = []
    while not calls or accept("|"):
        call = Term(word("a name"))
        if accept("(") and not accept(")"):
            while not call.arguments or accept(","):
                first = word("a value")
                call.arguments.append((first, word("a value")) if accept("=") else (None, first))
            if not accept(")"):
                tokens[-1].fail("expected ',' or ')'")
        calls.append(call)
    if tokens[-1].text:
        tokens[-1].fail("expected '|' or the end")
    return calls


def _tokens(source: str) -> list[Token]:
    tokens = []
    for match in _TOKEN.finditer(source):
        if text := "".join(match[0].replace("\ufeff", "").split()).lower():
            start = match.end() - len(match[0].lstrip())
            tokens.append(Token(text, source, start, start + len(match[0].strip())))
            if len(tokens) > _MAX_TOKENS:
                tokens[-1].fail(f"the text has more than {_MAX_TOKENS:,} words and signs")
    return [*tokens, Token("", source, len(source), len(source))]


def usage(name: str, parameters: Sequence[Parameter]) -> str:
    parts = [p.name if p.default is REQUIRED else f"{p.name}=" for p in parameters]
    return f"{name}({','.join(parts)})" if parts else name


def spell(name: str, parameters: Sequence[Parameter], values: Mapping[str, Any]) -> str:
    """The canonical text: required values in order, then others that are not the default."""
    parts = [
        p.write(values[p.name]) if p.default is REQUIRED else f"{p.name}={p.write(values[p.name])}"
        for p in parameters
        if values[p.name] != p.default
    ]
    return f"{name}({','.join(parts)})" if parts else name


def unknown(kind: str, text: str, choices: Iterable[str], advice: str = "") -> str:
    """Say that `text` is not a known `kind`. Offer a near choice, or else `advice` or the list."""
    text, choices = text[:60], list(choices)
    many = len(choices) > _MOST_LISTED  # Then one of them is half like any text.
    if nearest := difflib.get_close_matches(text, choices, n=1, cutoff=0.6 if many else 0.5):
        advice = f"did you mean '{nearest[0]}'?"
    elif not advice:
        rest = f" and {len(choices) - _MOST_LISTED} more" * many
        advice = f"choose from {', '.join(choices[:_MOST_LISTED])}{rest}"
    return f"unknown {kind} '{printable(text)}'; {advice}"


def integer_in(low: int, high: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not low <= (value := integer(text)) <= high:
            raise ValueError(f"must be from {low} to {high}")
        return value

    return read


def number_in(low: float, high: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            raise ValueError("expected a number, such as 0.01 or 1e-3") from None
        if not low <= value <= high:
            raise ValueError(f"must be from {low:g} to {high:g}")
        return value

    return read


def one_of(*choices: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if text not in choices:
            raise ValueError(unknown("choice", text, choices))
        return text

    return read


def boolean(text: str) -> bool:
    return one_of("true", "false", "1", "0")(text) in ("true", "1")


def flag(name: str, default: bool = False) -> Parameter:
    return Parameter(name, boolean, default, lambda value: str(value).lower())
