"""What a manifest's parity could rebuild, and where pieces must go so that it keeps our promise."""

import numpy as np

from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.formats.sidecar.index import Grid
from fecstream_codecs.formats.store.manifest import Manifest
from fecstream_codecs.formats.store.placing import SAFE_SHARE
from fecstream_codecs.formats.store.volume import deepest


def beyond_rebuilding(manifest: Manifest, units: Numbers) -> Numbers:
    """The units which, if deleted, would take more symbols of some codeword than it has parity.

    `units` gives a number to each piece, such as that of its file.
    """
    found = []
    for number in range(len(manifest.volumes)):
        volume, owners = manifest.volume(number), units[manifest.members(number)]
        if not len(owners):
            continue
        grid, (gaps, gap_sizes) = Grid.plan(volume.size, manifest.overhead), volume.gaps
        # A run of one unit's pieces takes a symbol of every word for each row that it fills.
        ends = volume.offsets + volume.sizes
        is_apart = (owners[1:] != owners[:-1]) | (volume.offsets[1:] != ends[:-1])
        firsts = np.flatnonzero(np.append(True, is_apart))
        starts, sizes = volume.offsets[firsts], np.add.reduceat(volume.sizes, firsts)
        here, which = np.unique(owners[firsts], return_inverse=True)
        most = np.bincount(which, -(-sizes // grid.row)) + deepest(gaps, gap_sizes, grid.row)
        for unit in np.flatnonzero(most > grid.r).tolist():
            own = which == unit
            holes = np.append(starts[own], gaps), np.append(sizes[own], gap_sizes)
            is_at_home = (owners == here[unit])[manifest.is_home(number)].any()
            if is_at_home and deepest(*holes, grid.row) > grid.r:
                found.append(here[unit])
    return np.unique(np.array(found, np.int64))


def broken_promises(manifest: Manifest) -> Numbers:
    """The files that are a small enough share of the tree to be rebuilt, and could not be."""
    files = beyond_rebuilding(manifest, manifest.entries.owners)
    sizes = manifest.entries.facts["size"]
    return np.asarray(files[sizes[files] <= SAFE_SHARE * manifest.overhead * sizes.sum()])


def volumes_to_pool(
    manifest: Manifest, files: Numbers, *, lonely: Mask, cheap: Mask, pinned: Mask
) -> Mask:
    """Volumes whose pieces, if dealt out again, would have none of these files crowded.

    A file with 40 MiB in a volume of 256 is 16% of it, but 8% of that and another. Volumes that
    are `lonely` are pooled too, with the smallest other. Those that are `cheap` are about to be
    coded in any case, and those that are `pinned` cannot be.
    """
    sizes = manifest.bytes_in_volumes(np.arange(len(manifest.places)))
    pool, limit = lonely & ~pinned, SAFE_SHARE * manifest.overhead
    if pool.any() and len(others := np.flatnonzero(~pool & ~pinned & (sizes > 0))):
        pool[others[sizes[others].argmin()]] = True
    for file in files.tolist():
        own = manifest.bytes_in_volumes(manifest.entries.pieces_of(np.array([file])))
        pool |= (own > limit * sizes) & ~pinned
        for volume in np.lexsort((sizes, ~cheap, own / np.maximum(1, sizes))).tolist():
            if own[pool].sum() <= limit * sizes[pool].sum():
                break
            pool[volume] |= not pinned[volume]
    return pool
