"""Helpers for tests of files at rest."""

import errno
import os

import fecstream
from support import damaged, overwritten, random_bytes

THEN = 1_600_000_000_123_456_789 - 89 * (os.name == "nt")  # Windows counts in 100 ns.


def store(path, data, mode=0o640):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    path.chmod(mode)
    os.utime(path, ns=(THEN, THEN))
    return path


def parity(path):
    return path.with_name(path.name + ".parity")


def rot(path, harm, seed=0):
    """Damage a file as a disk does, without touching its time. `harm` may be a channel."""
    before, data = path.stat(), path.read_bytes()
    path.write_bytes(damaged(data, harm, seed) if isinstance(harm, str) else harm(data))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def hole(start, size, noise=False):
    return lambda data: overwritten(data, start, random_bytes(size, 99) if noise else bytes(size))


def snapshot(folder):
    """Each file's content, mode and time."""
    found = {path: path.stat() for path in folder.rglob("*") if path.is_file()}
    return {path: (path.read_bytes(), s.st_mode, s.st_mtime_ns) for path, s in found.items()}


def only(results):
    (result,) = results
    return result


def fail_reads(monkeypatch, path, start, stop):
    """Reads of this part of the file give EIO, as from a bad sector, until it is replaced."""
    inode, read = path.stat().st_ino, os.preadv

    def preadv(file, buffers, offset):
        if os.fstat(file).st_ino == inode and start < offset + len(buffers[0]) and offset < stop:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return read(file, buffers, offset)

    monkeypatch.setattr(os, "preadv", preadv)


def nightly(folder, **options):
    """The recipe of the storage guide. Returns the results of both its commands."""
    updated = fecstream.protect(folder, update=True, **options)
    return updated, fecstream.scrub(folder, repair=True, **options).results


def outcomes(results):
    return sorted(result.outcome for result in results)


def shift_time(path, seconds):
    os.utime(path, ns=(0, path.stat().st_mtime_ns + seconds * 10**9))


def concerns(caplog):
    """What was logged, but for the library's line on each repair and loss."""
    return [record.getMessage() for record in caplog.records if not hasattr(record, "report")]
