"""Coverage-guided fuzzing of our own parsers: `make fuzz`. The first byte chooses the parser."""

import os
import sys
import zlib
from contextlib import suppress

os.environ["NUMBA_DISABLE_JIT"] = "1"  # So that the kernels are covered too, and their indices are checked.

import atheris

with atheris.instrument_imports(include=["streams", "processing.common.packing"]):
    from processing.common.packing import unpack
    from processing.errors import ProcessingError
    from streams.errors import BadData
    from streams.messages import decode_message
    from streams.packets import split_packets
    from streams.payload import FrameHeader, decode_frame, encode_frame
    from streams.reassembly import SegmentGroup
    from streams.segments import Joiner
    from tests.packets import framed

FRAME_HEADER = encode_frame(FrameHeader(1, 0, 0, 0, 1, 1.0, 2.0), {})[6:-4]


def framing(data):
    packets, skipped = framed(data)
    assert sum(map(len, packets)) + sum(len(span.data) for span in skipped) == len(data)
    assert framed(data, 7) == (packets, skipped)


def reassembly(data):
    batch, group, joiner = split_packets(data)[0], SegmentGroup(), Joiner("join")
    for packet in batch:
        group.add(packet)
    assert group.in_order() or group.lack()
    assert len(joiner.take(batch, 2).packets) + len(joiner.finish().packets) <= len(batch)


def payload(data):
    frame = b"\x01\x02" + (len(FRAME_HEADER) + len(data) + 10).to_bytes(4) + FRAME_HEADER + data
    with suppress(BadData):
        decode_frame(frame + zlib.crc32(frame).to_bytes(4))


def message(data):
    with suppress(BadData):
        decode_message(b'{"format":1,"origin":{"received":0},"body":{"type":' + data)


def stored_data(data):
    with suppress(ProcessingError):
        unpack(b"HSD\x01" + len(data).to_bytes(4, "little") + data)


def one_input(data):
    parsers = (framing, reassembly, payload, message, stored_data)
    if data:
        parsers[data[0] % len(parsers)](data[1:])


if __name__ == "__main__":
    atheris.Setup([*sys.argv, "-max_len=400", "-len_control=0", "-rss_limit_mb=1024", "-timeout=5"], one_input)
    atheris.Fuzz()
