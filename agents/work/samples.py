"""Stored housekeeping, attitude and orbit packets as the arrays that steps take."""

from functools import cache

from processing.common.inputs import Samples
from streams.envelope import packet_times
from streams.packets import PacketBatch
from streams.xtce import Decoder, herschel_definitions


@cache
def herschel_decoder() -> Decoder:
    return Decoder(herschel_definitions())


def decode_samples(packets: PacketBatch) -> dict[str, Samples]:
    """By container, for packets in order of time."""
    times = packet_times(packets)
    tables = herschel_decoder().decode(packets).tables
    return {table.container: {**table.values, "time": times[table.rows]} for table in tables if len(table.rows)}
