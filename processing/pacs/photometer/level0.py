"""Level 0: the frames of a block as a cube with its status table."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field as Limits

from processing.calibration.pacs_photometer import SAMPLE_SECONDS, SHAPES
from processing.common.inputs import Array, Frame, RawBlock, Telemetry
from processing.common.instrument import Field
from processing.common.steps import step
from processing.errors import ProcessingError
from processing.pacs.photometer.frames import Frames, Mask
from processing.pacs.status import DMC_LAYOUT, dmc_readouts, read_status

_MAX_FRACTION_BITS = 8  # With the converter's 16 they fill a float32.
_SETTINGS = ("obcp", "raster", "nod", "nod_cycle")


def frame_layout(band: str) -> dict[str, Field]:
    return {
        **DMC_LAYOUT,
        "bolst": Field("u1"),
        "fraction_bits": Field("u1"),
        "first": Field("i4", SHAPES[band]),
        "steps": Field("i4", (None, *SHAPES[band])),
        "selected": Field("u1", SHAPES[band], optional=True),
        "raw_pixels": Field("u2", (None,), optional=True),
        "raw": Field("i4", (None, None), optional=True),
    }


@step("decomposeDataframes")
def read_frames(block: RawBlock, telemetry: Telemetry, chain: str) -> Frames:
    """The samples in ADU, with BLINDPIXEL where the detector selection leaves a pixel out.

    The status `own` is false in the margins, which are the neighbouring frames that go on with the same procedure.
    `cpr_spread` is the range of the chopper's readouts within a sample.
    """
    if chain not in SHAPES or block.frames[0].fields["first"].shape != SHAPES[chain]:
        raise ProcessingError(f"the observation's events name the band {chain}; expected blue or green")
    before = [frame for frame in block.before if _continues(frame, block.frames[0])]
    after = [frame for frame in block.after if _continues(frame, block.frames[-1])]
    frames = [*before, *block.frames, *after]
    if len(sizes := {len(frame.fields["steps"]) + 1 for frame in frames}) > 1:
        raise ProcessingError(f"the frames of block {block.number} differ in their samples: {sorted(sizes)}")
    samples = sizes.pop()
    signal = np.empty((len(frames), samples, *SHAPES[chain]), np.float32)
    mask = np.zeros(signal.shape, np.uint8)
    for place, frame in enumerate(frames):
        signal[place, 0], signal[place, 1:] = frame.fields["first"], frame.fields["steps"]
        if "selected" in frame.fields:
            mask[place] = Mask.BLINDPIXEL.where(frame.fields["selected"] == 0)
    for sample in range(1, samples):
        signal[:, sample] += signal[:, sample - 1]
    signal *= np.array([_resolution(frame) for frame in frames], np.float32)[:, None, None, None]
    per_frame: dict[str, list[Any]] = {
        "own": [frame.number in block.numbers for frame in frames],
        "bolst": [frame.fields["bolst"] for frame in frames],
        "resolution": [_resolution(frame) for frame in frames],
        "seconds": [(frame.end - frame.start) / samples for frame in frames],
    }
    status = read_status(frames, samples) | {name: np.repeat(values, samples) for name, values in per_frame.items()}
    status["cpr_spread"] = np.ptp(dmc_readouts(frames, "cpr", samples).astype(np.float32), axis=1)
    extras = {"telemetry": {name: dict(one) for name, one in telemetry.items()}, "raw": _raw_channels(block.frames)}
    shape = (-1, *SHAPES[chain])
    return Frames(chain, "ADU", signal.reshape(shape), mask.reshape(shape), status, extras=extras)


def _continues(margin: Frame, edge: Frame) -> bool:
    """While the chopper moves, a new pointing is a step in every timeline."""
    same = _SETTINGS if len(set(edge.fields["label"].tolist())) > 1 else _SETTINGS[:1]
    settings_agree = all(margin.fields[name] == edge.fields[name] for name in (*same, "bolst"))
    return settings_agree and margin.fields["steps"].shape == edge.fields["steps"].shape


def _resolution(frame: Frame) -> float:
    if (bits := int(frame.fields["fraction_bits"])) > _MAX_FRACTION_BITS:
        raise ProcessingError(f"frame {frame.number} has {bits} fraction bits; at most {_MAX_FRACTION_BITS} are read")
    return 2.0**-bits


def _raw_channels(frames: Sequence[Frame]) -> dict[str, Array] | None:
    """A row for each pixel that a frame carries with every readout."""
    carrying = [frame for frame in frames if "raw" in frame.fields and "raw_pixels" in frame.fields]
    if not carrying:
        return None
    counts = [len(frame.fields["raw_pixels"]) for frame in carrying]
    readouts = carrying[0].fields["raw"].shape[1]
    if any(frame.fields["raw"].shape != (count, readouts) for frame, count in zip(carrying, counts, strict=True)):
        raise ProcessingError(f"the raw channels from frame {carrying[0].number} on do not fit their pixels")
    return {
        "start_time": np.repeat([frame.start for frame in carrying], counts),
        "pixel": np.concatenate([frame.fields["raw_pixels"] for frame in carrying]).astype(np.int32),
        "signal": np.concatenate([frame.fields["raw"] * _resolution(frame) for frame in carrying]).astype(np.float32),
    }


@step("averageFrames")
def average_frames(
    frames: Frames, *, count: Annotated[int, Limits(ge=1)] | None = None, masks: Literal["or", "and"] = "or"
) -> Frames:
    """Average each `count` samples. By default they are brought to 10 Hz, where the instrument has not done that.

    Real status columns are averaged, whole ones take their median, and masks and booleans are joined by `masks`.
    An average that lacks a sample is left out.
    """
    count = count or max(round(SAMPLE_SECONDS / max(float(np.median(frames.status["seconds"])), 1e-3)), 1)
    if count == 1:
        return frames
    _, group, sizes = np.unique(frames.status["index"] // count, return_inverse=True, return_counts=True)
    frames, join = frames.select(sizes[group] == count), np.bitwise_or if masks == "or" else np.bitwise_and
    if not frames.status["own"].any():
        raise ProcessingError(f"a block has no {count} samples in a row to average")

    def grouped(values: Array) -> Array:
        return values.reshape(-1, count, *values.shape[1:])

    def reduced(column: Array) -> Array:
        if column.dtype == bool:
            return np.asarray(join.reduce(grouped(column), axis=1))
        return np.asarray(
            grouped(column).mean(axis=1) if column.dtype.kind == "f" else np.sort(grouped(column))[:, count // 2]
        )

    status = {name: reduced(column) for name, column in frames.status.items()}
    status |= {"index": status["index"] // count, "seconds": status["seconds"] * count}
    status["own"] = grouped(frames.status["own"])[:, 0]
    status["label_unique"] = grouped(frames.status["label_unique"]).all(axis=1) & (
        np.ptp(grouped(frames.status["label"]), axis=1) == 0
    )
    status["cpr_spread"] = np.ptp(grouped(frames.status["cpr"]), axis=1) + status["cpr_spread"]
    signal = grouped(frames.signal).mean(axis=1, dtype=np.float64).astype(np.float32)
    return frames.changed(signal=signal, mask=join.reduce(grouped(frames.mask), axis=1), status=status)
