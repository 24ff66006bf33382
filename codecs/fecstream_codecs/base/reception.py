"""What a report says about a receiver's work."""

from collections import Counter

from fecstream_codecs.base.wording import counted

RECEPTION_OUTCOMES = ("clean", "repaired", "lost")
LOCK_LOSSES = "lock_losses"
RECEPTION_COUNTS = (*RECEPTION_OUTCOMES, LOCK_LOSSES)
UNCHECKED = "unchecked"
"""Those of the clean and repaired frames for which no CRC or code vouches."""
STRAY_MARKERS = "stray_markers"
"""Perfect markers, too many for chance, whose frames failed and are not counted."""


def reception_counts(counts: Counter[str]) -> dict[str, int]:
    """As JSON and the wire have them."""
    present = (name for name in (UNCHECKED, STRAY_MARKERS) if counts[name])
    return {name: counts[name] for name in (*RECEPTION_COUNTS, *present)}


def describe_reception(counts: Counter[str]) -> str:
    kept, unchecked = counts["clean"] + counts["repaired"], counts[UNCHECKED]
    strays = f"found {counted(counts[STRAY_MARKERS], 'marker')}" * bool(counts[STRAY_MARKERS])
    if not kept and not counts["lost"]:
        if strays:
            return f"{strays}, but no frame that passes its checks; check the codes and the size"
        return "found no frame; check the format of the symbols, the marker, nrzm and conv"
    kind = UNCHECKED if unchecked and unchecked == kept else "kept" if unchecked else "good"
    repaired = f" ({counts['repaired']:,} after repair)" if counts["repaired"] else ""
    if counts["lost"]:
        frames = counted(kept + counts["lost"], "frame")
        facts = [f"{counts['lost']:,} of {frames} failed, {kept:,} {kind}{repaired}"]
    else:
        facts = [f"{counted(kept, f'{kind} frame')}{repaired}, none failed"]
    if unchecked:
        which = "" if unchecked == kept else f"{unchecked:,} unchecked: "
        facts.append(f"{which}no CRC or code vouches for the bytes, which may be wrong")
    if strays:
        facts.append(f"also {strays} with no frame that passes its checks")
    if counts[LOCK_LOSSES]:
        facts.append(counted(counts[LOCK_LOSSES], "loss of lock", "losses of lock"))
    if not kept:
        facts.append("if the signal is strong, check the basis, size and depth")
    return "; ".join(facts)
