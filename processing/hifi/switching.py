"""Level 1: the two differences that take out the receiver and the standing waves."""

import numpy as np

from processing.common.flags import FlagType, NoResult
from processing.common.series import Series
from processing.common.steps import Result, step
from processing.hifi.spectra import OFF_BLOCKS, ON_BLOCKS, Spectra
from processing.hifi.structure import NO_SCIENCE, Pattern, Summary, phase_b

UNPAIRED_SPECTRA = FlagType(
    "UNPAIRED_SPECTRA",
    "warning",
    "Spectra lack their reference or their OFF, and were left out. The noise is higher.",
    "Replay the missing frames.",
)
NO_OFF = FlagType(
    "NO_OFF",
    "warning",
    "No OFF came, so the single difference is used. Standing waves remain in the baseline.",
    "Replay the OFF blocks, or fit the baseline.",
)


def _combined(first: Spectra, second: Spectra, a: float, b: float) -> Spectra:
    """a × first + b × second, on the frequencies of the first."""
    weights = first.weight * second.weight, a**2 * second.weight + b**2 * first.weight
    return first.changed(
        flux=a * first.flux + b * second.flux,
        error=np.hypot(a * first.error, b * second.error),
        weight=np.divide(*weights, out=np.zeros_like(first.weight), where=weights[1] > 0),
        mask=first.mask | second.mask,
    ).with_rows(hk_flag=first.rows["hk_flag"] | second.rows["hk_flag"])


@step("doRefSubtract", scope="chain")
def subtract_reference(
    blocks: Series[Spectra],
    summary: Summary,
    *,
    pattern: Pattern = "ABBA",
    starts_with_ref: bool = True,
    off_starts_with_opposite: bool = True,
) -> Result:
    """Source minus reference, for each pair of frames in a science block. `place` then counts the pairs."""
    pairs, rows, unpaired = {}, list(summary.rows), 0
    science = summary.of_type(*ON_BLOCKS, *OFF_BLOCKS)
    for index in science:
        place, opposite = (rows[index]["place"], off_starts_with_opposite and rows[index]["bbtype"][0] in OFF_BLOCKS)
        is_source = phase_b(place, pattern) == (starts_with_ref != opposite)
        sources, references = np.flatnonzero(is_source), np.flatnonzero(~is_source)
        _, own, other = np.intersect1d(place[sources] // 2, place[references] // 2, return_indices=True)
        unpaired += len(place) - 2 * len(own)
        pairs[index] = sources[own], references[other]
        rows[index] = {name: column[sources[own]] for name, column in rows[index].items()}
        rows[index]["place"] = place[sources[own]] // 2

    def difference(index: int) -> Spectra:
        block = blocks[index]
        if index not in pairs:
            return block
        source, reference = (block.select(chosen) for chosen in pairs[index])
        return _combined(source, reference, 1, -1).with_rows(place=rows[index]["place"])

    left = [index for index in range(len(rows)) if len(rows[index]["place"])]
    flags = [UNPAIRED_SPECTRA(f"{unpaired} spectra lack the other phase")] if unpaired else []
    return Result(Series.of(left).map(difference), flags, keep={"summary": Summary(rows, summary.group).pick(left)})


@step("doOffSubtract", scope="chain")
def combine_nods(blocks: Series[Spectra], summary: Summary) -> Result:
    """The mean of ON and OFF, row by row. Both hold the source, and their standing waves are opposite.

    Each OFF serves once, nearest first, so that the noise of the results is independent.
    """
    ons, offs = summary.of_type(*ON_BLOCKS), summary.of_type(*OFF_BLOCKS)
    if not offs:
        return Result(flags=[NO_OFF("the observation has no OFF block")])
    near = ((abs(summary.time(on) - summary.time(off)), on, off) for on in ons for off in offs)
    partner, used = {}, set()
    for _, on, off in sorted(one for one in near if summary.group[one[1]] == summary.group[one[2]]):
        _, own, other = np.intersect1d(summary.rows[on]["place"], summary.rows[off]["place"], return_indices=True)
        if on not in partner and off not in used and len(own):
            partner[on] = off, own, other
            used.add(off)
    if not partner:
        raise NoResult(NO_SCIENCE("no ON spectrum has its OFF"))

    def mean(index: int) -> Spectra:
        if index not in partner:
            return blocks[index]
        off, own, other = partner[index]
        on_rows, off_rows = blocks[index].select(own), blocks[off].select(other)
        time = on_rows.rows["integration"] + off_rows.rows["integration"]
        return _combined(on_rows, off_rows, 0.5, 0.5).with_rows(integration=time)

    lost = sum(len(summary.rows[i]["place"]) for i in ons + offs) - 2 * sum(len(p[1]) for p in partner.values())
    left = [index for index in range(len(blocks)) if index in partner or index not in ons]
    flags = [UNPAIRED_SPECTRA(f"{lost} differences lack the other nod")] if lost else []
    return Result(Series.of(left).map(mean), flags, keep={"summary": summary.pick(left)})
