"""What a chain's blocks are, so that a step can choose among them without reading them."""

from collections.abc import Iterable
from dataclasses import dataclass

from processing.common.packing import stored
from processing.hifi.spectra import Rows

LO_TOLERANCE_GHZ = 0.001


@stored("HifiSummary")
@dataclass(frozen=True)
class Summary:
    """One entry for each block of the series. `rows` are its status columns, and `group` its LO tuning."""

    rows: list[Rows]
    group: list[int]

    def of_type(self, *bbtypes: int) -> list[int]:
        return [index for index, rows in enumerate(self.rows) if int(rows["bbtype"][0]) in bbtypes]

    def by_tuning(self, indices: Iterable[int]) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for index in indices:
            found.setdefault(self.group[index], []).append(index)
        return found

    def time(self, index: int) -> float:
        return float(self.rows[index]["time"].mean())

    def label(self, index: int) -> str:
        return f"block {self.rows[index]['block'][0]}"

    def pick(self, indices: list[int]) -> "Summary":
        return Summary([self.rows[index] for index in indices], [self.group[index] for index in indices])

    def with_rows(self, changed: dict[int, Rows]) -> "Summary":
        return Summary([changed.get(index, rows) for index, rows in enumerate(self.rows)], self.group)
