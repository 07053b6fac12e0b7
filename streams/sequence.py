"""Gaps and duplicates in the sequence counter of each APID."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streams.compiled import kernel
from streams.packets import COUNTER_MODULUS, IDLE_APID, Bytes, Integers, PacketBatch


@kernel
def _count(data: Bytes, starts: Integers, last: Integers, packets: Integers, gaps: Integers) -> None:
    for at in starts:
        apid = (np.int64(data[at]) & 7) << 8 | np.int64(data[at + 1])
        counter = (np.int64(data[at + 2]) & 0x3F) << 8 | np.int64(data[at + 3])
        if packets[apid] and (counter - last[apid]) % COUNTER_MODULUS != 1:
            gaps[apid] += 1
        packets[apid] += 1
        last[apid] = counter


class PacketCensus:
    """Packets and gaps by APID. A gap is a counter step other than 1, modulo 16384."""

    def __init__(self) -> None:
        self._last, self.packets, self.gaps = np.zeros((3, IDLE_APID + 1), np.int64)

    def add(self, batch: PacketBatch) -> None:
        _count(batch.data, batch.starts, self._last, self.packets, self.gaps)

    def by_apid(self) -> dict[int, dict[str, int]]:
        return {
            int(apid): {"packets": int(self.packets[apid]), "gaps": int(self.gaps[apid])}
            for apid in np.flatnonzero(self.packets)
        }


@dataclass(frozen=True)
class Sequenced:
    duplicate: NDArray[np.bool_]
    gaps: int


class SequenceTracker:
    """Follows a live stream. A duplicate has the counter and the bytes of an earlier packet.

    Memory is one hash for each counter value of each APID. A packet that merely shares a counter
    is no duplicate, and a duplicate makes no gap.
    """

    def __init__(self) -> None:
        self._hashes: dict[int, Integers] = {}
        self._census = PacketCensus()
        self.packets: Counter[int] = Counter()

    def observe(self, apid: int, batch: PacketBatch) -> Sequenced:
        """Take the next packets of one APID."""
        if apid not in self._hashes:
            self._hashes[apid] = np.zeros(COUNTER_MODULUS, np.int64)
        hashes = self._hashes[apid]
        duplicate = np.zeros(len(batch), bool)
        for index, (counter, packet) in enumerate(zip(batch.counters.tolist(), batch, strict=True)):
            digest = hash(packet)
            duplicate[index] = hashes[counter] == digest
            hashes[counter] = digest
        before = int(self._census.gaps[apid])
        self._census.add(batch.select(~duplicate))
        self.packets[apid] += len(batch)
        return Sequenced(duplicate, int(self._census.gaps[apid]) - before)


def count_holes(counters: Integers) -> int:
    """How many times a set of counters, in any order, is interrupted."""
    present = np.unique(counters)
    return max(int(np.count_nonzero(~np.isin((present + 1) % COUNTER_MODULUS, present))) - 1, 0)
