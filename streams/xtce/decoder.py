"""Decode packets a batch at a time, down the tree of XTCE containers."""

import operator
import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from space_packet_parser import SpacePacket
from space_packet_parser.xtce.comparisons import Comparison

from streams.packets import HEADER_BYTES, Integers, PacketBatch
from streams.xtce.fields import Column, calibrate, fixed_bits, parameters_of, read_raw
from streams.xtce.reader import Definition


@dataclass(frozen=True)
class DecodedTable:
    """The packets of one container. `rows` are their places in the batch."""

    container: str
    rows: Integers
    raw: dict[str, Column]
    values: dict[str, Column]

    def select(self, keep: NDArray[np.bool_]) -> "DecodedTable":
        if keep.all():
            return self
        raw, values = ({name: column[keep] for name, column in part.items()} for part in (self.raw, self.values))
        return DecodedTable(self.container, self.rows[keep], raw, values)


@dataclass
class Decoded:
    """A packet that is in no table and has not failed is one that no container describes."""

    tables: list[DecodedTable] = field(default_factory=list)
    failed: dict[int, str] = field(default_factory=dict)


class Decoder:
    """The first definition that describes a packet decodes it. Bits past its last field are spare."""

    def __init__(self, definitions: Iterable[Definition]) -> None:
        self.definitions = tuple(definitions)

    def decode(self, batch: PacketBatch) -> Decoded:
        decoded = Decoded()
        left = np.ones(len(batch), bool)
        for definition in self.definitions:
            for root in definition.roots:
                if not left.any():
                    return decoded
                start = DecodedTable(root, np.flatnonzero(left), {}, {})
                _Walk(definition.model, root, batch, decoded).descend(start, 0)
                for table in decoded.tables:
                    left[table.rows] = False
                left[list(decoded.failed)] = False
        return decoded


@dataclass
class _Walk:
    model: Any
    root: str
    batch: PacketBatch
    decoded: Decoded

    def descend(self, above: DecodedTable, offset: int) -> None:
        container = self.model.containers[above.container]
        parameters = list(parameters_of(container))
        sizes = [fixed_bits(parameter) or 0 for parameter in parameters]
        heirs = [self.model.containers[name] for name in container.inheritors]
        if not all(sizes) or not all(isinstance(c, Comparison) for h in heirs for c in h.restriction_criteria):
            self._one_by_one(above.rows)
            return
        needed = (offset + sum(sizes) + 7) // 8
        long_enough = self.batch.lengths[above.rows] >= needed
        for row in above.rows[~long_enough].tolist() if container.base_container_name or not heirs else ():
            self.decoded.failed[row] = f"{container.name} needs {needed} bytes, not {self.batch.lengths[row]}"
        above = above.select(long_enough)
        table = DecodedTable(container.name, above.rows, dict(above.raw), dict(above.values))
        data, starts = self.batch.data, self.batch.starts[table.rows]
        for parameter, bits in zip(parameters, sizes, strict=True):
            raw = table.raw[parameter.name] = read_raw(parameter, data, starts, offset, bits)
            table.values[parameter.name] = calibrate(parameter, raw)
            offset += bits
        header_alone = bool(heirs) and offset <= 8 * HEADER_BYTES  # Some files forget to call it abstract.
        self._pass_on(table, heirs, offset, container.abstract or header_alone)

    def _pass_on(self, table: DecodedTable, heirs: list[Any], offset: int, abstract: bool) -> None:
        matches = np.ones((len(heirs), len(table.rows)), bool)
        try:
            for match, heir in zip(matches, heirs, strict=True):
                for comparison in heir.restriction_criteria:
                    match &= _compare(comparison, table)
        except (KeyError, ValueError) as error:
            reason = f"a restriction under {table.container} cannot be evaluated: {error}"
            self.decoded.failed.update(dict.fromkeys(table.rows.tolist(), reason))
            return
        count = matches.sum(axis=0)
        for row in table.rows[count > 1].tolist():
            self.decoded.failed[row] = f"several containers that inherit {table.container} match"
        for match, heir in zip(matches, heirs, strict=True):
            if (chosen := match & (count == 1)).any():
                part = table.select(chosen)
                self.descend(DecodedTable(heir.name, part.rows, part.raw, part.values), offset)
        if not abstract and (count == 0).any():
            self.decoded.tables.append(table.select(count == 0))

    def _one_by_one(self, rows: Integers) -> None:
        """Layouts that vary from packet to packet are left to the library."""
        parsed: dict[str, dict[int, Any]] = defaultdict(dict)
        with warnings.catch_warnings(action="ignore"):
            for row in rows.tolist():
                try:
                    if found := self._parse(self.batch.packet(row)):
                        parsed[found[0]][row] = found[1]
                except Exception as error:  # The library has no common base for its errors.
                    self.decoded.failed[row] = " ".join(str(error).split())[:200] or type(error).__name__
        for name, packets in parsed.items():
            names = list(next(iter(packets.values())))
            raw = {key: _column([packet[key].raw_value for packet in packets.values()]) for key in names}
            values = {key: _column([packet[key] for packet in packets.values()]) for key in names}
            self.decoded.tables.append(DecodedTable(name, np.array(list(packets)), raw, values))

    def _parse(self, data: bytes) -> tuple[str, Any] | None:
        packet, container = SpacePacket(binary_data=data), self.model.containers[self.root]
        while True:
            container.parse(packet)
            heirs = [self.model.containers[name] for name in container.inheritors]
            heirs = [heir for heir in heirs if all(c.evaluate(packet) for c in heir.restriction_criteria)]
            if len(heirs) > 1:
                raise ValueError(f"several containers that inherit {container.name} match")
            if not heirs:
                return None if container.abstract else (container.name, packet)
            container = heirs[0]


def _column(values: list[Any]) -> Column:
    for kind in (bytes, str):
        if isinstance(values[0], kind):
            return np.array([kind(value) for value in values], object)
    return np.array([float(value) if isinstance(value, float) else int(value) for value in values])


def _compare(comparison: Any, table: DecodedTable) -> NDArray[np.bool_]:
    column = (table.values if comparison.use_calibrated_value else table.raw)[comparison.referenced_parameter]
    text = str(comparison.required_value)
    required: str | float
    if column.dtype == object:
        required = text
    elif text.lower() in ("true", "false"):
        required = text.lower() == "true"
    else:
        required = float(text) if column.dtype.kind == "f" else int(text, 16 if "x" in text.lower() else 10)
    return np.asarray(getattr(operator, Comparison._valid_operators[comparison.operator])(column, required), bool)
