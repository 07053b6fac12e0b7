"""Level 1: what the blocks of a chain are, and whether they look as their mode says."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from processing.calibration.hifi import HifiCalibration
from processing.common.flags import FlagType, NoResult
from processing.common.inputs import Array
from processing.common.packing import stored
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.hifi.interpolation import Timeline
from processing.hifi.spectra import OFF_BLOCKS, ON_BLOCKS, Block, Spectra

LO_TOLERANCE_GHZ = 0.001
_COMB_ACCURACY_HZ = 200.0  # Nominal. Between combs that are seconds apart, a smaller shift is the fit's noise.
Pattern = Literal["ABBA", "ABAB", "CONST", "ANY"]

NO_SCIENCE = FlagType(
    "NO_SCIENCE", "error", "A chain has no spectra of the source, so it has no product.", "Replay its science packets."
)
DATA_STRUCTURE = FlagType(
    "DATA_STRUCTURE",
    "warning",
    "A block mixes types of building block, or is of an unknown type. It was split, or left out.",
    "Compare the sender with docs/wire-format.md.",
)
FREQUENCY_DRIFT = FlagType(
    "FREQUENCY_DRIFT",
    "warning",
    "The WBS's frequency scale drifts fast. It is interpolated between the combs, so lines may be blurred.",
    "Check the spectrometer's temperature, and take combs more often.",
)
_PHASE_FLAGS = {
    (column, aspect): FlagType(
        f"{name}_{aspect}",
        "warning",
        f"The {words} in a block {problem} that the observing mode asks for.",
        "Check the commanding. Source and reference may be confused in that block.",
    )
    for column, name, words in (("chopper", "CHOPPER", "chopper"), ("buffer", "BUFFER", "buffer"), ("lo", "LOF", "LO"))
    for aspect, problem in (("PATTERN", "does not follow the pattern"), ("VALUES", "lacks the number of values"))
}


@stored("HifiSummary")
@dataclass(frozen=True)
class Summary:
    """One entry for each block of the series. `rows` are its status columns, and `group` its LO tuning."""

    rows: list[dict[str, Array]]
    group: list[int]

    def of_type(self, *bbtypes: int) -> list[int]:
        return [index for index, rows in enumerate(self.rows) if rows["bbtype"][0] in bbtypes]

    def time(self, index: int) -> float:
        return float(self.rows[index]["time"].mean())

    def pick(self, indices: list[int]) -> "Summary":
        return Summary([self.rows[index] for index in indices], [self.group[index] for index in indices])


@step("checkDataStructure", scope="chain")
def check_structure(blocks: Series[Spectra]) -> Result:
    """Split blocks so that each is of one known type, and keep the `summary`."""
    parts, rows, flags = [], [], []
    for index, block in enumerate(blocks):
        types = block.rows["bbtype"]
        runs = np.split(np.arange(len(types)), np.flatnonzero(types[1:] != types[:-1]) + 1)
        known = [run for run in runs if types[run[0]] in list(Block)]
        if len(runs) > 1 or not known:
            flags.append(DATA_STRUCTURE(f"block {block.rows['block'][0]} has the types {np.unique(types).tolist()}"))
        parts += [(index, slice(run[0], run[-1] + 1)) for run in known]
        rows += [{name: column[run] for name, column in block.rows.items()} for run in known]
    summary = Summary(rows, [0] * len(rows))
    if not summary.of_type(*ON_BLOCKS):
        raise NoResult(NO_SCIENCE("no block on the source came"))
    return Result(Series.of(parts).map(lambda part: blocks[part[0]].select(part[1])), flags, keep={"summary": summary})


@step("checkFreqGrid", scope="chain")
def check_frequency_grid(
    blocks: Series[Spectra], summary: Summary, scales: list[Timeline] | None = None, *, tolerance: float = 5.0
) -> Result:
    """Group the blocks whose LO agrees to 1 MHz. Flag a drift between combs of over `tolerance` Hz/s."""
    tunings: list[float] = []
    groups = []
    for lo in (float(rows["lo"].min()) for rows in summary.rows):
        if not any(abs(lo - other) <= LO_TOLERANCE_GHZ for other in tunings):
            tunings.append(lo)
        groups.append(int(np.abs(np.array(tunings) - lo).argmin()))
    worst, flags = 0.0, []
    for scale in scales or []:
        powers = np.arange(scale.values.shape[1])
        means = (scale.values * np.where(powers % 2, 0, 1 / (powers + 1))).sum(axis=1)  # Over the CCD.
        shifts, spans = np.abs(np.diff(means)) * 1e6, np.diff(scale.times)
        worst = max([worst, *(shifts / spans)[shifts > tolerance * spans + _COMB_ACCURACY_HZ]])
    if worst:
        flags.append(FREQUENCY_DRIFT(f"the scale drifts by {worst:.3g} Hz/s, over {tolerance:.3g}"))
    return Result(flags=flags, keep={"summary": replace(summary, group=groups)})


def phase_b(place: Array, pattern: Pattern) -> Array:
    """Which frames of a block are the B of its pattern."""
    return np.asarray({"ABBA": (place + 1) // 2 % 2, "ABAB": place % 2}.get(pattern, place * 0) == 1)


@step("checkPhases", scope="chain")
def check_phases(
    blocks: Series[Spectra],
    summary: Summary,
    cal: HifiCalibration,
    *,
    chopper: Pattern = "ABBA",
    buffer: Pattern = "ABBA",
    lo: Pattern = "CONST",
) -> Result:
    """The parameters are the patterns of science blocks. The loads are chopped ABBA. A lost frame breaks none."""
    flags = []
    loads: dict[str, Pattern] = {"chopper": "ABBA", "buffer": "ABBA", "lo": "CONST" if lo == "CONST" else "ANY"}
    for index in summary.of_type(Block.HOT_COLD, *ON_BLOCKS, *OFF_BLOCKS):
        rows = summary.rows[index]
        patterns = loads if rows["bbtype"][0] == Block.HOT_COLD else {"chopper": chopper, "buffer": buffer, "lo": lo}
        states = {
            "chopper": cal.chopper_positions(rows["chopper"]),
            "buffer": rows["buffer"],
            "lo": np.round((rows["lo"] - rows["lo"][0]) / (2 * LO_TOLERANCE_GHZ)),
        }
        for name, pattern in ((name, pattern) for name, pattern in patterns.items() if pattern != "ANY"):
            b, values = phase_b(rows["place"], pattern), states[name]
            where = f"the {name} of block {rows['block'][0]}"
            if len(set(values)) != len(set(b)):
                flags.append(_PHASE_FLAGS[name, "VALUES"](f"{where} has {len(set(values))} values, not {len(set(b))}"))
            if ((values == values[0]) != (b == b[0])).any():
                flags.append(_PHASE_FLAGS[name, "PATTERN"](f"{where} is not {pattern}"))
    return Result(flags=flags)
