"""What a report says about a receiver's work."""

from collections import Counter

RECEPTION_OUTCOMES = ("clean", "repaired", "lost")
LOCK_LOSSES = "lock_losses"
RECEPTION_COUNTS = (*RECEPTION_OUTCOMES, LOCK_LOSSES)


def describe_reception(counts: Counter[str]) -> str:
    good = counts["clean"] + counts["repaired"]
    if not good and not counts["lost"]:
        return "found no frame; check the format of the symbols, the marker, nrzm and conv"
    advice = "" if good else "; if the signal is strong, check the basis, size and depth"
    return (
        f"frames: {good:,} good ({counts['repaired']:,} of them repaired), "
        f"{counts['lost']:,} failed; losses of lock: {counts[LOCK_LOSSES]:,}{advice}"
    )
