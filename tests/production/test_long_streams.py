"""Streams past 4 GiB, damaged beyond 2^32: exact data and offsets, in flat memory."""

import re
from pathlib import Path

import fecstream
from fecstream.in_process import Local, run
from fecstream.interface import Stream
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.engine import StreamDecoder
from support import GROUP, KIB, MIB, flipped, random_bytes, started_server

FIRST_BEYOND = 2**32 // GROUP + 1
MENDED, LOST, COUNT = FIRST_BEYOND + 1, FIRST_BEYOND + 3, FIRST_BEYOND + 6
FILLING = random_bytes(GROUP - 8)


def group(number):
    return number.to_bytes(8) + FILLING


def harmed(portions):
    for number, portion in enumerate(portion for portion in portions if len(portion.data)):
        if number == MENDED:
            yield flipped(portion.data, range(10_000, 10_037))
        else:
            yield portion.data[300 * KIB * (number == LOST) :]


def received_from(codec):
    return harmed(codec.encode_stream(map(group, range(COUNT))).portions)


def check(decoded):
    number = 0
    for portion in decoded.portions:
        number += portion.gap // GROUP
        if len(portion.data):
            assert bytes(portion.data) == group(number)
            number += 1
    report = decoded.report
    assert (number, report.corrected_symbols) == (COUNT, 37)
    assert report.lost_ranges == [(LOST * GROUP, (LOST + 1) * GROUP)]
    assert report.groups == {"clean": COUNT - 2, "repaired": 1, "lost": 1}


def peak_memory(pid):
    return KIB * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def test_locally():
    decoder = StreamDecoder(options=DecodeOptions(salvage=True))
    check(Stream(run(decoder, received_from(Local())), decoder.report))
    assert decoder.held < 4 * MIB


def test_through_a_server():
    with started_server() as server, fecstream.Client(server.address) as client:
        check(client.decode_stream(received_from(client), salvage=True))
        assert peak_memory(server.process.pid) < 600 * MIB
        assert server.scrape()['fecstream_bytes_total{direction="in",operation="encode"}'] > 2**32
