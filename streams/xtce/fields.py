"""One XTCE parameter at a fixed bit offset, decoded for a whole batch."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from space_packet_parser.xtce import calibrators, encodings, parameter_types

from streams.compiled import kernel
from streams.packets import Bytes, Integers

Column = NDArray[Any]


def parameters_of(container: Any) -> Iterator[Any]:
    """A container's own parameters in order, with nested containers opened."""
    for entry in container.entry_list:
        if hasattr(entry, "entry_list"):
            yield from parameters_of(entry)
        else:
            yield entry


def fixed_bits(parameter: Any) -> int | None:
    """The parameter's size, or None if only the library can decode it."""
    encoding = parameter.parameter_type.encoding
    if isinstance(encoding, encodings.BinaryDataEncoding):
        return None if encoding.linear_adjuster else encoding.fixed_size_in_bits
    if isinstance(encoding, encodings.StringDataEncoding):
        plain = encoding.encoding in ("UTF-8", "US-ASCII") and not encoding.leading_length_size
        enumerated = isinstance(parameter.parameter_type, parameter_types.EnumeratedParameterType)
        return encoding.fixed_length if plain and not enumerated else None
    swapped_part = encoding.byte_order == "leastSignificantByteFirst" and encoding.size_in_bits % 8
    if encoding.context_calibrators or encoding.encoding == "MILSTD_1750A" or swapped_part:
        return None
    return encoding.size_in_bits if encoding.size_in_bits <= 64 else None


@kernel
def read_bits(data: Bytes, starts: Integers, offset: int, bits: int) -> NDArray[np.uint64]:
    """Up to 64 bits from `offset` bits into each packet, which must be long enough."""
    values = np.empty(len(starts), np.uint64)
    first, last = offset // 8, (offset + bits - 1) // 8
    mask, spare = np.uint64(0xFF >> offset % 8), np.uint64(-(offset + bits) % 8)
    for row in range(len(starts)):
        at = starts[row]
        if last - first < 8 and at + first + 8 <= len(data):  # The compiler makes one load of this.
            word = np.uint64(0)
            for byte in range(8):
                word = word << np.uint64(8) | np.uint64(data[np.uint64(at + first + byte)])
            values[row] = word << np.uint64(offset % 8) >> np.uint64(64 - bits)
            continue
        value = np.uint64(data[at + first]) & mask
        if first == last:
            values[row] = value >> spare
            continue
        for byte in range(first + 1, last):
            value = value << np.uint64(8) | np.uint64(data[at + byte])
        values[row] = value << (np.uint64(8) - spare) | np.uint64(data[at + last]) >> spare
    return values


def read_raw(parameter: Any, data: Bytes, starts: Integers, offset: int, bits: int) -> Column:
    encoding = parameter.parameter_type.encoding
    if not isinstance(encoding, encodings.NumericDataEncoding):
        first, last = offset // 8, (offset + bits + 7) // 8
        spare, mask, size = -(offset + bits) % 8, (1 << bits) - 1, (bits + 7) // 8
        numbers = (int.from_bytes(data[at + first : at + last].tobytes()) >> spare & mask for at in starts.tolist())
        return np.array([number.to_bytes(size) for number in numbers], object)
    values = read_bits(data, starts, offset, bits)
    if encoding.byte_order == "leastSignificantByteFirst":
        values = values.byteswap() >> np.uint64(64 - bits)
    if isinstance(encoding, encodings.FloatDataEncoding):
        with np.errstate(invalid="ignore"):
            return values.astype(f"u{bits // 8}").view(f"f{bits // 8}").astype(np.float64)
    if encoding.encoding != "unsigned":
        return (values << np.uint64(64 - bits)).view(np.int64) >> 64 - bits
    return values if bits == 64 else values.view(np.int64)


def calibrate(parameter: Any, raw: Column) -> Column:
    """Engineering values. An unlisted state keeps its number; outside a spline the value is NaN."""
    kind, encoding = parameter.parameter_type, parameter.parameter_type.encoding
    if isinstance(encoding, encodings.StringDataEncoding):
        end = encoding.termination_character or b"\0"
        return np.array([text.split(end)[0].decode("utf-8", "replace") for text in raw], object)
    if isinstance(kind, parameter_types.EnumeratedParameterType):
        states, index = np.unique(raw, return_inverse=True)
        return np.array([kind.enumeration.get(state, str(state)) for state in states.tolist()], object)[index]
    if isinstance(kind, parameter_types.BooleanParameterType):
        return raw.astype(bool)
    calibrator = getattr(encoding, "default_calibrator", None)
    if isinstance(calibrator, calibrators.PolynomialCalibrator):
        x = raw.astype(np.float64)
        return sum((a * x**power for a, power in calibrator.coefficients), np.zeros(len(x)))
    if isinstance(calibrator, calibrators.SplineCalibrator):
        return _spline(calibrator, raw.astype(np.float64))
    return raw


def _spline(calibrator: Any, raw: Column) -> Column:
    x, y = np.array(calibrator.points, float).T
    below = np.searchsorted(x, raw, "right") - 1
    if calibrator.order == 0 or len(x) < 2:
        values = y[below.clip(0)]
    else:
        i = below.clip(0, len(x) - 2)
        values = (y[i + 1] - y[i]) / (x[i + 1] - x[i]) * (raw - x[i]) + y[i]
    return np.where(calibrator.extrapolate | ((raw >= x[0]) & (raw <= x[-1])), values, np.nan)
