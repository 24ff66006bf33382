from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter

from fecstream.cli import options
from fecstream.cli.console import show, show_json, show_table
from fecstream.cli.options import flag, switch
from fecstream_codecs.base.wording import counted

if TYPE_CHECKING:
    from fecstream_codecs.analysis.theory.facts import Analysis, CyclicCodes

Rows = Iterator[tuple[str, str]]
# Past these sizes a table only fills the screen, and is left to --full and --json.
_MOST_ROWS, _MOST_COLUMNS, _MOST_WEIGHTS, _MOST_DIGITS = 16, 100, 12, 15


def analyze(
    pipeline: Annotated[
        str | None, Argument(metavar="PIPELINE", help="A code, a pipeline or a preset.")
    ] = None,
    channel: str | None = flag("--channel -c CHANNEL", "Such as bsc(1e-3) or awgn(4)."),
    cyclic: int | None = flag("--cyclic N", "List the cyclic codes of this length instead."),
    full: bool = switch("--full", "Show long tables too."),
    as_json: options.Json = False,
) -> None:
    """Show a code's distance, weights, bounds and matrices, and its error probabilities."""
    if (pipeline is None) == (cyclic is None) or (pipeline is None and channel is not None):
        raise BadParameter("give either a PIPELINE, with a --channel if you like, or --cyclic N")
    from fecstream import choosing

    if cyclic is not None:
        options.warn_unused("--full", full, "with --cyclic")
        codes = choosing.analyze(cyclic=cyclic)
        return show_json(codes.to_dict()) if as_json else _show_cyclic(codes)
    facts = choosing.analyze(pipeline or "", channel)
    if as_json:
        return show_json(facts.to_dict())
    rows = _code(facts, full), _pipeline(facts), _channel(facts)
    show_table([("pipeline", facts.pipeline), *(row for part in rows for row in part)])
    omitted = _show_tables(facts, full) | facts.omitted
    if omitted:
        show("\nLeft out")
        show_table((f"  {name.replace('_', ' ')}", why) for name, why in omitted.items())
    return None


def _code(facts: "Analysis", full: bool) -> Rows:
    if facts.n is None:
        yield "rate", f"{facts.rate:.4g}"
        if facts.free_distance:
            yield "free distance", str(facts.free_distance)
        else:
            yield "distance", f"at least {facts.d_lower_bound:,} (lower bound)"
        return
    unit = "bits" if facts.symbol_bits == 1 else f"symbols of {facts.symbol_bits} bits"
    yield "n, k", f"{facts.n}, {facts.k} {unit}"
    yield "rate", f"{facts.rate:.4g}"
    between = f"at least {facts.d_lower_bound}, at most {facts.d_upper_bound} (bounds)"
    yield "minimum distance", str(facts.d_min or between)
    if facts.bounds is None or facts.dual is None:
        return
    yield "errors corrected", f"{facts.corrects} in each word is what the decoder guarantees"
    least = "" if facts.d_min else " (lower bound)"
    both = facts.corrects and facts.detects_while_correcting
    yield (
        "errors detected",
        f"{facts.detects}{least}" + (f", or {both} while correcting" if both else ""),
    )
    if facts.burst_capability is not None:
        yield "burst with decoder=burst", f"{facts.burst_capability} bits corrected"
    if facts.burst_detected is not None:
        yield "burst detected", f"{facts.burst_detected} bits"
    answers = {True: "yes", False: "no", None: "unknown"}
    yield "perfect", answers[facts.perfect]
    yield "quasi-perfect", answers[facts.quasi_perfect]
    yield "MDS", answers[facts.mds]
    if facts.covering_radius is not None:
        yield "covering radius", str(facts.covering_radius)
    yield "Singleton bound", f"d <= {facts.bounds.singleton}"
    yield "Hamming bound", f"d <= {facts.bounds.hamming}"
    yield "Gilbert-Varshamov bound", f"some code has d >= {facts.bounds.gilbert_varshamov}"
    yield "Reiger bound", f"bursts <= {facts.bounds.reiger}"
    if facts.weights:
        yield f"weights ({facts.weights_method})", _enumerator(facts.weights, full)
    distance = f", minimum distance {facts.dual['d_min']}" if facts.dual["d_min"] else ""
    yield "dual", f"({facts.n},{facts.dual['k']}){distance}"
    if facts.dual["weights"]:
        yield "weights of the dual", _enumerator(facts.dual["weights"], full)


def _enumerator(weights: list[int], full: bool) -> str:
    terms = [(w, str(count)) for w, count in enumerate(weights) if count]
    shown = [
        (w, digits if full or len(digits) <= _MOST_DIGITS else _rounded(digits))
        for w, digits in terms[: None if full else _MOST_WEIGHTS]
    ]
    text = " + ".join(f"{'' if c == '1' else c + ' '}z^{w}" if w else c for w, c in shown)
    if not full and len(text) > _MOST_COLUMNS:
        text = text[: text.rindex(" + ", 0, _MOST_COLUMNS - 20)]
    return text + (" + ... (see --full)" if text.count("+") + 1 < len(terms) else "")


def _rounded(digits: str) -> str:
    return f"~{digits[0]}.{digits[1:3]}e{len(digits) - 1}"


def _pipeline(facts: "Analysis") -> Rows:
    yield (
        "burst corrected",
        f"at least {counted(facts.burst_bits, 'bit')} in raw mode (lower bound)",
    )
    if facts.hole_bytes:
        yield "hole survived", f"at least {facts.hole_bytes:,} bytes a group (lower bound)"
    container = f", {facts.group_bytes:,} in a container" if facts.group_bytes else ""
    yield "latency", f"{facts.latency_bytes:,} bytes of data in raw mode{container}"
    if facts.overhead is not None and facts.memory_bytes is not None:
        yield "container overhead", f"{facts.overhead:.2%}"
        yield "memory", f"about {facts.memory_bytes / 2**20:,.0f} MiB a thread (estimate)"


def _channel(facts: "Analysis") -> Rows:
    if facts.channel is None:
        return
    yield "channel", facts.channel
    for name, label in (
        ("capacity", "capacity"),
        ("hard_capacity", "with hard decisions"),
        ("gap", "capacity less rate"),
        ("p_undetected", "P(undetected)"),
        ("p_uncorrected", "P(uncorrected)"),
        ("p_miscorrected", "P(miscorrected)"),
    ):
        if (value := getattr(facts, name)) is not None:
            kind = "" if facts.kinds[name] == "exact" else f" ({facts.kinds[name]})"
            note = ": past capacity, so errors cannot be made rare" if value < 0 else ""
            yield label, f"{value:.4g}{kind}{note}"
    if facts.gap_db is not None:
        limit = f"{facts.shannon_limit_db:.2f} dB"
        yield "Shannon limit", f"{limit}; the channel is {facts.gap_db:+.2f} dB from it"


def _show_tables(facts: "Analysis", full: bool) -> dict[str, str]:
    """Returns those that were too long."""
    tables = {}
    for name, matrix in ("G", facts.generator), ("H", facts.parity_check):
        digits = len(str(2 ** (facts.symbol_bits or 1) - 1))
        tables[name] = [" ".join(f"{x:{digits}}" for x in row) for row in matrix or ()]
    syndromes = facts.syndromes or {}
    arrayed = zip(facts.standard_array or (), syndromes, strict=False)
    tables["Standard array, and syndromes"] = [f"{' '.join(row)}   {s}" for row, s in arrayed]
    tables["Syndromes, and coset leaders"] = [f"{s}   {e}" for s, e in syndromes.items()]
    long = {}
    for name, lines in tables.items():
        if lines and (full or (len(lines) <= _MOST_ROWS and len(lines[0]) <= 1.5 * _MOST_COLUMNS)):
            show("\n  ".join([f"\n{name}", *lines]))
        elif lines:
            long[name.split(",")[0]] = "long; --full shows it"
    return long


def _show_cyclic(codes: "CyclicCodes") -> None:
    show(f"x^{codes.n}+1 = {''.join(f'({factor})' for factor in codes.factors)}\n")
    rows = [
        (f"cyclic({codes.n},{code.k},g={code.g})", code.d_min or "unknown", code.polynomial)
        for code in codes.codes
    ]
    show_table([("code", "distance", "g(x)"), *rows])
    if len(rows) < codes.count:
        show(f"\nThese are the first of each dimension, {len(rows):,} of {codes.count:,} codes.")
