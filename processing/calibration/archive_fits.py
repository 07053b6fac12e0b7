"""The one reader of the FITS that Herschel's archive wrote: maps, cubes and calibration products.

Such a file is a tree. An HDU lists its children by their place in the file, so extension names repeat,
and a parameter's real name stands in a `HIERARCH key.KEYWORD` card.
"""

import gzip
import io
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS

from processing.errors import ProcessingError

_STRUCTURE = re.compile(
    r"|COMMENT|HISTORY|SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|EXTNAME|[PG]COUNT|LONGSTRN|TFIELDS|T[A-Z]+\d+"
    r"|[A-Z]+_{3,}|DS(ET)?_\d+|key\..*"
)
_WCS_CARD = re.compile(r"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)\d|(PC|CD|PV)\d_\d+|EQUINOX|RADESYS|SPECSYS|L(ON|AT)POLE")
_SPECTRAL_TYPES = {"wavelength": "WAVE", "frequency": "FREQ", "wavenumber": "WAVN"}
_UNIT_NAMES = {"micrometer": "um", "microns": "um", "degree": "deg"}
_BLOCK = 2880


@dataclass(frozen=True)
class Dataset:
    """An HDU with its parameters under their real names. `data` is an array, a table or None."""

    name: str
    meta: dict[str, Any]
    data: Any
    unit: str | None
    header: Any
    children: dict[str, "Dataset"]

    def walk(self, prefix: str = "") -> Iterator[tuple[str, "Dataset"]]:
        """Every dataset below this one with its path, such as `red/flatfield`."""
        for name, child in self.children.items():
            yield prefix + name, child
            yield from child.walk(f"{prefix}{name}/")


@contextmanager
def whole_fits(name: str, data: bytes) -> Iterator[Any]:
    """The HDUs in `data`, which may be gzipped. Whatever is wrong with them is a ProcessingError."""
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(data), lazy_load_hdus=False) as hdus:
            last = hdus[-1].fileinfo()
            rest = data[last["datLoc"] + last["datSpan"] :]
            if last["datLoc"] + hdus[-1].size > len(data) or rest.startswith(b"XTENSION"):
                raise EOFError("it ends inside an extension")
            yield hdus
    except (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, fits.VerifyError) as error:
        cause = re.split(r"\n|\. |, this", str(error))[0]
        raise ProcessingError(f"{name} is not a whole FITS file: {cause}") from None


def is_archive(hdus: Any) -> bool:
    return "HCSS____" in hdus[0].header or "DSETS___" in hdus[0].header


def read_tree(hdus: Any) -> Dataset:
    """The primary HDU with all below it. Children are named in lower case. Call it within `whole_fits`."""

    def read(place: int) -> Dataset:
        header = hdus[place].header
        listed = [header[key] for key in header if re.fullmatch(r"DS(ET)?_\d+", key)]
        if place == 0 and not listed:
            listed = list(range(1, len(hdus)))
        if any(not place < child < len(hdus) for child in listed):
            raise EOFError(f"it lists extension {max(listed)} and holds {len(hdus) - 1}")
        children = {(hdus[child].name or str(child)).lower(): read(child) for child in listed}
        unit = header.get("QTTY____") or header.get("BUNIT")
        return Dataset(hdus[place].name, _parameters(header), _data(hdus[place]), unit, header, children)

    return read(0)


def _parameters(header: Any) -> dict[str, Any]:
    names = {key[4:].upper(): header[key] for key in header if key.startswith("key.")}
    cards = ((key, value) for key, value in header.items() if key in names or not _STRUCTURE.fullmatch(key))
    return {names.get(key, key): _unbroken(value) for key, value in cards}


def _unbroken(value: Any) -> Any:
    """Text ends in `&` where its comment ran on."""
    return value.removesuffix("&") if isinstance(value, str) else value


def _data(hdu: Any) -> Any:
    if hdu.is_image:
        return None if hdu.data is None else np.array(hdu.data, hdu.data.dtype.newbyteorder("="))
    if any(column.format.repeat == 0 for column in hdu.columns):
        hdu = _without_empty_columns(hdu)
    return QTable.read(hdu, mask_invalid=False, unit_parse_strict="silent", character_as_bytes=False)


def _without_empty_columns(hdu: Any) -> Any:
    """astropy cannot read a table with a column of no width (`0A`). The rows' bytes are the same without it."""
    kept = [column for column in hdu.columns if column.format.repeat]
    described = [fits.Column(one.name, one.format, one.unit, dim=one.dim) for one in kept]
    header = fits.BinTableHDU.from_columns(described).header
    header["NAXIS2"] = hdu.header["NAXIS2"]
    place = hdu.fileinfo()
    place["file"].seek(place["datLoc"])
    rows = place["file"].read(header["NAXIS1"] * header["NAXIS2"])
    return fits.BinTableHDU.fromstring(header.tostring().encode() + rows + bytes(-len(rows) % _BLOCK))


def unit_of(text: str) -> Any:
    return units.Unit(_UNIT_NAMES.get(text.lower(), text), parse_strict="silent")


def standard_wcs(dataset: Dataset, primary: Dataset) -> Any:
    """The WCS of an array under standard names, or None. The archive calls a spectral axis `Wavelength`."""
    if "CTYPE1" not in dataset.header:
        return None
    header = fits.Header([("NAXIS", dataset.header["NAXIS"]), ("RADESYS", primary.header.get("RADESYS", "ICRS"))])
    for key, value in dataset.header.items():
        if _WCS_CARD.fullmatch(key) or key.startswith("NAXIS"):
            names = _SPECTRAL_TYPES if key.startswith("CTYPE") else _UNIT_NAMES
            header[key] = names.get(_unbroken(value).lower(), _unbroken(value)) if isinstance(value, str) else value
    return WCS(header)


def history_of(root: Dataset) -> list[dict[str, Any]]:
    """The tasks that made a product, in order, each with its build and its parameters as text."""
    tables = root.children["history"].children if "history" in root.children else {}
    if "historytasks" not in tables:
        return []
    parameters: dict[int, dict[str, str]] = {}
    for row in tables["historyparameters"].data if "historyparameters" in tables else ():
        parameters.setdefault(int(row["TaskID"]), {})[_cell(row, "Name")] = _cell(row, "Value")
    return [
        {"task": _cell(row, "Name"), "build": _cell(row, "BuildVersion"), "parameters": parameters.get(row["ID"], {})}
        for row in tables["historytasks"].data
    ]


def _cell(row: Any, column: str) -> str:
    return str(row[column]).strip() if column in row.colnames else ""
