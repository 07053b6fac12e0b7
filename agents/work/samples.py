"""Stored housekeeping, attitude and orbit packets as the arrays that steps take."""

from functools import cache

from processing.common.inputs import Samples
from streams.envelope import packet_times
from streams.packets import PacketBatch
from streams.xtce import Decoder, herschel_definitions
from streams.xtce.encoder import herschel_layouts


@cache
def herschel_decoder(apid: int) -> Decoder:
    """With only the definitions that describe this APID."""
    names = {name for name, layout in herschel_layouts().items() if layout.apid == apid}
    return Decoder(one for one in herschel_definitions() if names & one.model.containers.keys())


def decode_samples(packets: PacketBatch) -> dict[str, Samples]:
    """By container, for packets of one APID in order of time."""
    if not len(packets):
        return {}
    times = packet_times(packets)
    tables = herschel_decoder(int(packets.apids[0])).decode(packets).tables
    return {table.container: {**table.values, "time": times[table.rows]} for table in tables if len(table.rows)}
