"""The alarms of an XTCE file, which space-packet-parser does not read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from lxml import etree

from streams.errors import InputError
from streams.limits import Limit
from streams.xtce.reader import Definition

_CRITICAL = {"watch": False, "warning": False, "distress": True, "critical": True, "severe": True}


def read_alarms(definition: Definition, warn: Callable[[str], None]) -> Iterator[Limit]:
    """Default static ranges and enumeration alarms. `warn` is told of other kinds, which are not applied."""
    types = {node.get("name"): node for node in definition.tree.iterfind(".//{*}ParameterTypeSet/*")}
    for parameter in definition.tree.iterfind(".//{*}ParameterSet/{*}Parameter"):
        if (kind := types.get(parameter.get("parameterTypeRef"))) is None:
            continue
        name, unit = parameter.get("name"), kind.findtext("{*}UnitSet/{*}Unit") or ""
        for alarm in (node for node in kind.iterfind("*") if "Alarm" in etree.QName(node).localname):
            place = f"{definition.path}, line {alarm.sourceline}"
            try:
                base = Limit(name, unit=unit.strip(), place=place, violations=int(alarm.get("minViolations", 1)))
                found = [*_ranges(alarm, base), *_states(alarm, base)]
            except ValueError as error:
                raise InputError(f"{place}: an alarm of {name} cannot be read: {error}") from None
            if not found or alarm.find("{*}ChangeAlarmRanges") is not None:
                warn(f"{place}: of {name}'s alarms, only default static ranges and states are applied")
            yield from found


def _ranges(alarm: Any, base: Limit) -> Iterator[Limit]:
    for ranges in alarm.iterfind("{*}StaticAlarmRanges"):
        for node in ranges.iterfind("*"):
            if (level := etree.QName(node).localname.removesuffix("Range").lower()) in _CRITICAL:
                low, high = _bound(node, "min", -math.inf), _bound(node, "max", math.inf)
                inside = ranges.get("rangeForm") == "inside"
                yield replace(base, low=low, high=high, critical=_CRITICAL[level], inside=inside)


def _bound(node: Any, side: str, endless: float) -> float:
    if (text := node.get(f"{side}Exclusive")) is not None:
        return math.nextafter(float(text), -endless)
    return float(node.get(f"{side}Inclusive", endless))


def _states(alarm: Any, base: Limit) -> Iterator[Limit]:
    listed = list(alarm.iterfind("{*}EnumerationAlarmList/{*}EnumerationAlarm"))
    for critical in (False, True):
        alarming = (node for node in listed if _CRITICAL.get(node.get("alarmLevel")) is critical)
        if states := tuple(node.get("enumerationLabel") or node.get("enumerationValue") for node in alarming):
            yield replace(base, critical=critical, states=states)
