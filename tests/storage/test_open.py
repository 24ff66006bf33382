import gzip
import io
import os
import tarfile
import threading

import numpy as np
import pytest

import fecstream
from fecstream.in_process import Local
from stored import hole, rot, store
from support import GROUP, MIB, cut, damaged, random_bytes

DATA = random_bytes(8 * GROUP + 1000)


class Counting(io.BytesIO):
    count = 0

    def read(self, size=-1):
        self.count += len(data := super().read(size))
        return data


def flushed():
    parts = cut(DATA, [5, 70_000, 3 * GROUP - 1, 5 * GROUP])
    return Local().encode_stream(c for part in parts for c in (part, fecstream.FLUSH)).read()


@pytest.mark.parametrize(
    "blob",
    [
        lambda: fecstream.encode(DATA),
        flushed,
        lambda: b"".join(map(fecstream.encode, cut(DATA, [0, 10, 4 * GROUP]))),
        lambda: damaged(fecstream.encode(DATA), "bsc(1e-4) | slip(1e-6,size=3000)"),
    ],
    ids=["plain", "flushed", "concatenated", "damaged"],
)
def test_it_behaves_as_the_data_in_memory_does(blob):
    rng, model = np.random.default_rng(0), io.BytesIO(DATA)
    with fecstream.open(io.BytesIO(blob())) as file:
        for _ in range(25):
            whence, size = int(rng.integers(3)), int(rng.choice([0, 1, 9000, MIB]))
            offset = int(rng.integers(len(DATA) + 9000)) - [0, model.tell(), len(DATA)][whence]
            assert file.seek(offset, whence) == model.seek(offset, whence)
            assert file.read(size) == model.read(size)
            assert (file.readline(), file.tell()) == (model.readline(), model.tell())
        file.seek(0)
        assert (file.read(), file.read()) == (DATA, b"")


def test_seeking_reads_only_near_the_target():
    data = random_bytes(MIB) * 90
    stored = Counting(fecstream.encode(data) * 2)
    with fecstream.open(stored) as file:
        for offset in 80 * MIB + 5, 20 * MIB, 170 * MIB + 7:
            file.seek(offset)
            assert file.read(100) == data[offset % len(data) :][:100]
        assert file.seek(0, os.SEEK_END) == 2 * len(data)
    assert stored.count < 20 * MIB


def test_lost_bytes_raise_and_the_rest_reads(tmp_path):
    path = store(tmp_path / "x.fec", fecstream.encode(DATA))
    rot(path, hole(3_300_000, 500_000))
    with fecstream.open(path) as file:
        for _ in range(2):
            file.seek(3 * GROUP + 5)
            with pytest.raises(fecstream.UncorrectableError) as raised:
                file.read(10)
            assert raised.value.report.lost_ranges == [(3 * GROUP, 4 * GROUP)]
        file.seek(4 * GROUP)
        assert file.read() == DATA[4 * GROUP :]


@pytest.mark.parametrize("length", [0, 100, 2 * 1_054_848, 2_500_000])
def test_truncation_never_looks_like_the_end(length):
    with fecstream.open(io.BytesIO(fecstream.encode(DATA)[:length])) as file:
        for act in file.read, file.read, lambda: file.seek(0, os.SEEK_END):
            with pytest.raises(fecstream.UncorrectableError, match="truncated"):
                act()


def test_tarfile_gzip_and_numpy(tmp_path):
    path, array = tmp_path / "x.fec", np.arange(300_000).reshape(3, -1)
    member = store(tmp_path / "member", DATA[:MIB])
    with fecstream.open(path, "wb") as file, tarfile.open(fileobj=file, mode="w") as tar:
        tar.add(member, "a")
        tar.add(member, "b")
    rot(path, "bsc(1e-4)")
    with fecstream.open(path) as file, tarfile.open(fileobj=file) as tar:
        assert tar.extractfile("b").read() == DATA[:MIB]
    with fecstream.open(path, "wb") as file, gzip.open(file, "wt") as text:
        text.write("line\n" * 1000)
    with fecstream.open(path) as file, gzip.open(file, "rt") as text:
        assert text.readlines() == ["line\n"] * 1000
    for save, pick in (np.save, lambda x: x), (np.savez, lambda x: x["arr_0"]):
        with fecstream.open(path, "wb") as file:
            save(file, array)
        rot(path, "bsc(1e-4)")
        with fecstream.open(path) as file:
            assert np.array_equal(pick(np.load(file)), array)


def test_writing(tmp_path):
    path = tmp_path / "x.fec"
    with fecstream.open(path, "xb", "light") as file:
        file.writelines(cut(DATA, [1, 999_999]))
        file.flush()
        assert (file.tell(), path.exists()) == (len(DATA), False)
    assert path.read_bytes() == fecstream.encode(DATA, "light")
    with pytest.raises(ValueError, match="closed"):
        file.write(b"late")
    with pytest.raises(FileExistsError):
        fecstream.open(path, "xb")
    with pytest.raises(KeyError), fecstream.open(path, "wb") as file:  # noqa: PT012
        file.write(DATA)
        raise KeyError
    with fecstream.open(path, "ab") as file:
        file.write(b"more")
    assert fecstream.decode(path.read_bytes()) == DATA + b"more"
    assert os.listdir(tmp_path) == ["x.fec"]
    with pytest.raises(ValueError, match="mode"):
        fecstream.open(path, "r+b")


def test_through_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")

    def write():
        with fecstream.open(pipe, "wb") as file:
            file.write(DATA)

    (writer := threading.Thread(target=write)).start()
    with fecstream.open(pipe) as file:
        assert (file.seekable(), file.read()) == (False, DATA)
    writer.join()


def append(path, data, *pipeline):
    with fecstream.open(path, "ab", *pipeline) as file:
        file.write(data)


@pytest.mark.parametrize("pipeline", ["default", "light"])
def test_appending_gives_what_writing_at_once_does(tmp_path, pipeline):
    """So a part that is cut out or wiped breaks the chain of digests, as in any container."""
    path, data = tmp_path / "x.fec", DATA[: 2 * GROUP + 9]
    append(path, b"", pipeline)
    path.chmod(0o640)
    for part in cut(data, [10, 5000, GROUP, GROUP + 1]):
        append(path, part)
    assert path.read_bytes() == fecstream.encode(data, pipeline)
    assert (path.stat().st_mode & 0o777, os.listdir(tmp_path)) == (0o640, ["x.fec"])


def test_appending_mends_and_joins_what_is_there(tmp_path):
    strong = fecstream.encode(b"kept strong ", "rs(255,55)")
    path = store(tmp_path / "x.fec", strong + fecstream.encode(b"one ") + fecstream.encode(b"two "))
    rot(path, "bsc(1e-3)")
    append(path, b"three")
    assert path.read_bytes() == strong + fecstream.encode(b"one two three")
    append(path, b"!", "light")
    assert path.read_bytes() == fecstream.encode(b"kept strong one two three!", "light")


@pytest.mark.parametrize(
    ("content", "error", "cause"),
    [
        (lambda: b"some text\n", fecstream.FormatError, "cannot append to .*not a fecstream"),
        (lambda: b"text" + fecstream.encode(b"x"), fecstream.FormatError, "4 of its bytes"),
        (lambda: fecstream.encode(DATA)[: 2 * MIB], fecstream.UncorrectableError, "truncated"),
    ],
)
def test_appending_never_drops_or_seals_what_it_cannot_read(tmp_path, content, error, cause):
    path = store(tmp_path / "x.fec", before := content())
    with pytest.raises(error, match=cause):
        append(path, b"more")
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["x.fec"])


def test_one_of_two_that_append_at_once_raises(tmp_path):
    path = tmp_path / "x.fec"
    late = fecstream.open(path, "ab")
    late.write(b"late")
    append(path, b"one")
    with pytest.raises(OSError, match="modified meanwhile"):
        late.close()
    with fecstream.open(path, "ab") as file:
        file.write(b" two")
        with pytest.raises(OSError, match="in use"):
            append(path, b"late")
    assert fecstream.decode(path.read_bytes()) == b"one two"


def test_padding(tmp_path):
    padded = (fecstream.encode(DATA[: 2 * GROUP]) + bytes(200_000)) * 2
    with fecstream.open(io.BytesIO(padded), padded=True) as file:
        assert (file.seek(3 * GROUP), file.read()) == (3 * GROUP, DATA[GROUP : 2 * GROUP])
    with pytest.raises(fecstream.UncorrectableError):
        fecstream.open(io.BytesIO(padded)).read()
