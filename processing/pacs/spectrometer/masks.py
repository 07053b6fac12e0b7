"""The masks, and the steps that switch them on and off. A step leaves out only what an active mask marks."""

from dataclasses import replace
from enum import IntFlag
from functools import reduce
from operator import or_
from typing import Annotated, Any

from pydantic import BeforeValidator

from processing.common.steps import step


class Mask(IntFlag):
    BLINDPIXELS = 1 << 0
    BADPIXELS = 1 << 1
    SATURATION = 1 << 2
    GLITCH = 1 << 3
    UNCLEANCHOP = 1 << 4
    DEVIATINGOPENDUMMY = 1 << 5
    OBSWERR = 1 << 6
    BADFITPIX = 1 << 7
    GRATMOVE = 1 << 8
    OUTLIERS = 1 << 9
    NOISYPIXELS = 1 << 10
    RAWSATURATION = 1 << 11
    OUTOFBAND = 1 << 12
    UNLOCATED = 1 << 13
    UNREFERENCED = 1 << 14
    NOT_OBSERVED = 1 << 15


INFORMATIONAL = Mask.DEVIATINGOPENDUMMY | Mask.OBSWERR | Mask.RAWSATURATION | Mask.UNREFERENCED
_SWITCHABLE = ~Mask.NOT_OBSERVED


def active_bits(inactive: int) -> int:
    return int(~(Mask(inactive) & _SWITCHABLE))


def _named(names: str) -> Mask:
    return reduce(or_, (Mask[name] for name in names.split(",") if name), Mask(0))


def _checked(names: Any) -> str:
    listed = (" ".join(map(str, names)) if isinstance(names, list) else str(names)).upper().replace(",", " ").split()
    known = [str(mask.name) for mask in _SWITCHABLE]
    if unknown := [name for name in listed if name not in known]:
        raise ValueError(f"there is no mask {unknown[0]}; the masks are {', '.join(known)}")
    return ",".join(listed)


MaskNames = Annotated[str, BeforeValidator(_checked)]


@step("activateMasks")
def activate_masks(data: Any, *, masks: MaskNames = "", exclusive: bool = False) -> Any:
    """Switch on the masks in a list. With `exclusive`, all others go off."""
    return replace(data, inactive=int((_SWITCHABLE if exclusive else Mask(data.inactive)) & ~_named(masks)))


@step("deactivateMasks")
def deactivate_masks(data: Any, *, masks: MaskNames = "", exclusive: bool = False) -> Any:
    """Switch off the masks in a list. With `exclusive`, all others go on."""
    return replace(data, inactive=int(_named(masks) | (0 if exclusive else data.inactive)))
