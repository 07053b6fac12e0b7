"""A FITS product as a user reads it: metadata, tables and planes with their units, WCS and history."""

import gzip
import io
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS

from processing.common.provenance import FORMAT
from processing.errors import ProcessingError


@dataclass(frozen=True)
class OpenedProduct:
    """`datasets` are tables and arrays by name, in lower case. `product["flux"]` also finds a table's column."""

    name: str
    kind: str
    meta: dict[str, Any]
    datasets: dict[str, Any]
    wcs: Any
    history: list[dict[str, Any]]

    def __getitem__(self, name: str) -> Any:
        if name.lower() in self.datasets:
            return self.datasets[name.lower()]
        for table in self.datasets.values():
            if name in getattr(table, "colnames", ()):
                return table[name]
        raise KeyError(f"{self.name} has no {name}; it has {', '.join(self.datasets)}")


def read_product(name: str, data: bytes | None = None) -> OpenedProduct:
    """From `data`, or else from the file `name`. It may be gzipped."""
    try:
        data = Path(name).read_bytes() if data is None else data
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(data), lazy_load_hdus=False) as hdus:
            return _from_hdus(name, hdus)
    except (OSError, EOFError, ValueError, TypeError) as error:
        raise ProcessingError(f"{name} is not a whole FITS file: {str(error).splitlines()[0]}") from None


def _from_hdus(name: str, hdus: Any) -> OpenedProduct:
    meta = {key: value for key, value in hdus[0].header.items() if key not in ("", "COMMENT", "HISTORY")}
    if meta.get("FORMATV", FORMAT) != FORMAT and "KIND" in meta:
        raise ProcessingError(f"{name} has format {meta['FORMATV']}; this release reads format {FORMAT}")
    datasets, wcs = {}, None
    for hdu in (hdu for hdu in hdus if hdu.data is not None):
        if hdu.is_image:
            unit = hdu.header.get("BUNIT")
            array = np.array(hdu.data, hdu.data.dtype.newbyteorder("="))
            datasets[hdu.name.lower()] = array << units.Unit(unit, parse_strict="silent") if unit else array
            wcs = wcs or (WCS(hdu.header) if "CTYPE1" in hdu.header else None)
        else:
            datasets[hdu.name.lower()] = QTable.read(hdu, mask_invalid=False, unit_parse_strict="silent")
    steps = [{key: str(row[key]) for key in row.colnames} for row in datasets.pop("steps", ())]
    history = [{**one, "parameters": json.loads(one["parameters"])} for one in steps]
    return OpenedProduct(name, meta.get("KIND", "unknown"), meta, datasets, wcs, history)
