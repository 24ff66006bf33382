"""Scripts see what the release gave them, but for the results that docs/upgrading.md lists."""

import functools
import json
import lzma
from pathlib import Path

import pytest

from sequences import KINDS, SEEDS, played

# Where a store's sequence parts from the release's, by its seed.
PARTINGS = {
    12: (6, "a lost file has left its neighbours their parity"),
    18: (6, "a lost file has left its neighbours their parity"),
    19: (9, "a second revert does not undo the first"),
    20: (10, "a lost file's intact pieces have new parity, so less of it is lost"),
    22: (9, "a lost file has left its neighbours their parity"),
}
SIZES = {"store_bytes", "overhead", "history_bytes", "history_steps", "coded_bytes", "volumes"}
MARGINS = {"margin", "volume_margin"}
CORRECTIONS = {"blocks", "corrected_blocks", "corrected_symbols", "codes"}


@functools.cache
def released():
    return json.loads(
        lzma.decompress(Path(__file__).with_name("released-outcomes.xz").read_bytes())
    )


def by_path(lines):
    return {(line["path"], line["outcome"]): line for line in lines}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 2)) for seed in range(SEEDS)]
)
def test_a_sequence_gives_what_it_gave(kind, seed):
    is_store, has_new_margins = kind == "store", False
    for number, (old, new) in enumerate(
        zip(released()[kind][seed], played(kind, seed), strict=True)
    ):
        before, after = by_path(old.pop("json")), by_path(new.pop("json"))
        if is_store and number == PARTINGS.get(seed, [None])[0]:
            assert (old, before) != (new, after)
            return
        assert (new, after.keys()) == (old, before.keys()), number
        has_new_margins |= "harm_parity" in old["events"] or any("lost" in key for key in before)
        for key, line in before.items():
            free = SIZES | (CORRECTIONS if key[0].endswith(".volume") else set())
            free |= MARGINS if has_new_margins or after[key].get("margin", 0) is None else set()
            assert line.keys() <= after[key].keys()
            if (
                kind == "shards"
                and 0 < line.get("data_bytes", 0) - after[key].get("data_bytes", 0) < 3
            ):
                # A lost stripe's length was rounded up to whole shares.
                line["data_bytes"] = end = after[key]["data_bytes"]
                for lost in line.get("lost_ranges", []):
                    lost[1] = min(lost[1], end)
            for name in line.keys() - (free if is_store else set()):
                assert after[key][name] == line[name], (number, key, name)
