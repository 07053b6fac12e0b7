"""Level 2: the weighted mean of a tuning's spectra."""

from collections.abc import Iterable

import numpy as np

from processing.common.pointing import ra_dec, unit_vectors
from processing.common.series import Series
from processing.common.steps import step
from processing.hifi.spectra import Spectra, concatenate
from processing.hifi.structure import Summary


def weighted_mean(blocks: Iterable[Spectra]) -> Spectra:
    """One row from spectra on one grid. Masked values are left out, and a channel with no other keeps their bits."""
    sums, bits, status = np.zeros(1), np.zeros(1, np.uint16), []
    for block in blocks:
        weight = np.where(block.mask == 0, block.weight, 0.0)
        terms = weight, weight * block.flux, (weight * block.error) ** 2, weight * block.scale_error
        sums = sums + np.array([term.sum(axis=0, keepdims=True) for term in terms])
        bits = bits | np.bitwise_or.reduce(block.mask, axis=0, keepdims=True)
        status.append(block.rows)
    rows = {name: np.concatenate([one[name] for one in status]) for name in status[0]}
    total = np.where(sums[0] > 0, sums[0], np.inf)
    ra, dec = ra_dec(unit_vectors(rows["ra"], rows["dec"]).mean(axis=0, keepdims=True))
    means = {name: rows[name].mean(keepdims=True) for name in ("time", "lo")}
    return (
        block.select(slice(1))
        .changed(
            flux=sums[1] / total,
            error=np.sqrt(sums[2]) / total,
            scale_error=sums[3] / total,
            weight=sums[0],
            mask=bits * (sums[0] == 0),
        )
        .with_rows(
            **means,
            ra=ra,
            dec=dec,
            integration=rows["integration"].sum(keepdims=True),
            hk_flag=np.bitwise_or.reduce(rows["hk_flag"], keepdims=True),
        )
    )


@step("doAvg", scope="chain")
def average(blocks: Series[Spectra], summary: Summary) -> Spectra:
    """Σ w T / Σ w over the spectra of each LO tuning, which gives one row each."""
    groups = np.array(summary.group)
    return concatenate([weighted_mean(blocks.pick(np.flatnonzero(groups == g).tolist())) for g in np.unique(groups)])
