"""What a report says about a receiver's work."""

from collections import Counter

RECEPTION_OUTCOMES = ("clean", "repaired", "lost")
LOCK_LOSSES = "lock_losses"
RECEPTION_COUNTS = (*RECEPTION_OUTCOMES, LOCK_LOSSES)


def describe_reception(counts: Counter[str]) -> str:
    good = counts["clean"] + counts["repaired"]
    if not good and not counts["lost"]:
        return "found no frame"
    return (
        f"frames: {good:,} good ({counts['repaired']:,} of them repaired), "
        f"{counts['lost']:,} failed; losses of lock: {counts[LOCK_LOSSES]:,}"
    )
