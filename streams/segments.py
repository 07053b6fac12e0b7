"""Segment groups of any mission, which are known by their sequence flags and counters alone."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from streams.packets import COUNTER_MODULUS, HEADER_BYTES, PacketBatch, Segment
from streams.payload import MAX_FRAME_BYTES

Joining = Literal["auto", "join", "keep"]
"""With `auto`, a group is joined where its first segment has a secondary header and the next has none."""


@dataclass
class Grouped:
    """`packets` can be decoded: whole ones, segments that stand alone, and joined groups.

    `dropped` counts the segments of broken groups that cannot stand alone.
    """

    packets: PacketBatch
    complete: int = 0
    joined: int = 0
    dropped: int = 0
    broken: list[tuple[str, list[bytes]]] = field(default_factory=list)


class Joiner:
    """Follows one APID. `trailer` bytes end each segment, and `header` bytes are its secondary header."""

    def __init__(self, joining: Joining = "auto", header: int = 0, step: int = 1) -> None:
        self._joining, self._header, self._step = joining, header, step
        self._held: list[bytes] = []
        self._size = 0
        self._headed = self._bare = False

    @property
    def held(self) -> int:
        return len(self._held)

    def take(self, batch: PacketBatch, trailer: int = 0) -> Grouped:
        if not self._held and (batch.segments == Segment.WHOLE).all():
            return Grouped(batch)
        grouped, ready = Grouped(batch), list[bytes]()
        for packet, segment, counter in zip(batch, batch.segments.tolist(), batch.counters.tolist(), strict=True):
            self._headed |= segment == Segment.FIRST and bool(packet[0] & 8)
            self._bare |= not segment & Segment.FIRST and not packet[0] & 8
            if self._held and (segment & Segment.FIRST or self._size > MAX_FRAME_BYTES):
                self._close(grouped, ready, trailer)
            if self._held and (counter - _counter(self._held[-1])) % COUNTER_MODULUS > COUNTER_MODULUS // 2:
                self._close(grouped, ready, trailer)
            if segment == Segment.WHOLE:
                ready.append(packet)
                continue
            self._held.append(packet)
            self._size += len(packet)
            if segment == Segment.LAST:
                self._close(grouped, ready, trailer)
        grouped.packets = PacketBatch.of(ready)
        return grouped

    def finish(self) -> Grouped:
        grouped, ready = Grouped(PacketBatch.of([])), list[bytes]()
        if self._held:
            self._close(grouped, ready, 0)
        grouped.packets = PacketBatch.of(ready)
        return grouped

    def _close(self, grouped: Grouped, ready: list[bytes], trailer: int) -> None:
        held, self._held, self._size = self._held, [], 0
        join = self._joining == "join" or (self._joining == "auto" and self._headed and self._bare)
        steps = np.diff([_counter(packet) for packet in held]) % COUNTER_MODULUS
        lacks = {
            "its first segment": held[0][2] >> 6 != Segment.FIRST,
            "its last segment": held[-1][2] >> 6 != Segment.LAST,
            "a segment inside it": bool((steps != self._step).any()),
        }
        if lacking := [what for what, lost in lacks.items() if lost]:
            grouped.broken.append((f"the group from counter {_counter(held[0])} lacks {lacking[0]}", held))
        grouped.complete += not lacking
        if not join:
            ready += held
        elif lacking:
            grouped.dropped += len(held)
        else:
            bodies = [p[HEADER_BYTES + self._header * bool(p[0] & 8) : len(p) - trailer] for p in held[1:]]
            ready.append(b"".join([held[0][: len(held[0]) - trailer], *bodies]))
            grouped.joined += 1


def _counter(packet: bytes) -> int:
    return (packet[2] & 0x3F) << 8 | packet[3]
