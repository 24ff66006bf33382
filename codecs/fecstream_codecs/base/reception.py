"""What a report says about a receiver's work."""

from collections import Counter

from fecstream_codecs.base.wording import counted

RECEPTION_OUTCOMES = ("clean", "repaired", "lost")
LOCK_LOSSES = "lock_losses"
RECEPTION_COUNTS = (*RECEPTION_OUTCOMES, LOCK_LOSSES)


def describe_reception(counts: Counter[str]) -> str:
    good = counts["clean"] + counts["repaired"]
    if not good and not counts["lost"]:
        return "found no frame; check the format of the symbols, the marker, nrzm and conv"
    frames = counted(good + counts["lost"], "frame")
    repaired = f" ({counts['repaired']:,} after repair)" if counts["repaired"] else ""
    if counts["lost"]:
        facts = [f"{counts['lost']:,} of {frames} failed, {good:,} good{repaired}"]
    else:
        facts = [f"{counted(good, 'good frame')}{repaired}, none failed"]
    if counts[LOCK_LOSSES]:
        facts.append(counted(counts[LOCK_LOSSES], "loss of lock", "losses of lock"))
    if not good:
        facts.append("if the signal is strong, check the basis, size and depth")
    return "; ".join(facts)
