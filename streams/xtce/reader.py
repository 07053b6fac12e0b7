"""Read an XTCE file with space-packet-parser, after a parse that resolves no entity."""

import io
import re
import threading
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from lxml import etree
from space_packet_parser.xtce.definitions import XtcePacketDefinition

from streams.errors import InputError
from streams.text import read_text

HERSCHEL_FOLDER = Path(__file__).parent.parent / "definitions"
_LIBRARY_LOCK = threading.Lock()  # The library keeps a document's namespace in class attributes.


@dataclass(frozen=True)
class Definition:
    """`model` is the library's view, `tree` the XML, and `roots` the containers that start a packet."""

    path: Path
    model: Any
    tree: Any
    roots: tuple[str, ...]


def read_definition(path: Path) -> Definition:
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", read_text(path))
    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False, remove_comments=True)
    try:
        tree = etree.fromstring(text, parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"{path} is not well-formed XML: {error.msg}") from None
    if tree.getroottree().docinfo.doctype and "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which are not resolved: write their text in place")
    if etree.QName(tree).localname != "SpaceSystem":
        raise InputError(f"{path} is not XTCE: its root is <{etree.QName(tree).localname}>, not <SpaceSystem>")
    for part in ("ParameterTypeSet", "ParameterSet", "ContainerSet"):
        if tree.find(f"{{*}}TelemetryMetaData/{{*}}{part}") is None:
            raise InputError(f"{path} has no TelemetryMetaData/{part} in its top SpaceSystem")
    try:
        with _LIBRARY_LOCK, warnings.catch_warnings(action="ignore"):
            model = XtcePacketDefinition.from_xtce(io.BytesIO(etree.tostring(tree)))
    except KeyError as error:
        raise InputError(f"{path} refers to {error}, which it does not define") from None
    except (ValueError, NotImplementedError, AttributeError, TypeError, RecursionError) as error:
        raise InputError(f"{path} cannot be used as XTCE: {' '.join(str(error).split())}") from None
    containers = model.containers.values()
    nested = {entry.name for one in containers for entry in one.entry_list if hasattr(entry, "entry_list")}
    roots = [one for one in containers if not one.base_container_name and (one.inheritors or one.name not in nested)]
    if not roots:
        raise InputError(f"{path} has no container that starts a packet")
    roots.sort(key=lambda container: not container.inheritors)
    return Definition(path, model, tree, tuple(container.name for container in roots))


@cache
def herschel_definitions() -> tuple[Definition, ...]:
    """The packaged definitions of housekeeping, attitude, orbit, time correlation and events."""
    return tuple(read_definition(path) for path in sorted(HERSCHEL_FOLDER.glob("*.xml")))
