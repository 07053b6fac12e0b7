"""Take simulated frames through the steps without packets or agents, where a test needs the simulator's inside."""

import numpy as np

from herschel_stream.simulator.model import Request, simulated_modes
from herschel_stream.simulator.pacs.spectrometer import modes, readout
from processing.calibration import CalibrationSet
from processing.common.inputs import Frame, Observation, RawBlock
from processing.common.instrument import modes as instruments
from processing.common.runner import Runner, Track
from processing.common.series import Series
from processing.pacs.spectrometer.masks import deactivate_masks


class Bench:
    """The red camera of an observation of one cycle. It has no attitude, so its field lies on the target."""

    def __init__(self, mode="PacsLineChopNod", seed=0, faults=(), parameters=None, calibration=None, **options):
        simulated = simulated_modes()[mode]
        settings = {**simulated.options, **options}
        calibration = calibration or CalibrationSet()
        request = Request(mode, seed, 1.0, 1.7e9, 1, calibration, frozenset(faults), settings)
        cameras, self.blocks, self.truth = modes.prepare(request, *simulated.build.args)
        (self.camera,) = (one for one in cameras if one.camera == "red")
        self.cal, self.obs = self.camera.cal, Observation(1, mode, 1.7e9, *self.camera.target, True, {"red_band": "R1"})
        self.calls = instruments()[mode].recipes[mode].changed(parameters or {}).calls

    def raw(self, number):
        made = readout.frames(self.camera, [self.blocks[number]])
        frames = [
            Frame(n, one.start, one.end, {name: np.asarray(value) for name, value in one.fields.items()})
            for n, one in enumerate(made)
        ]
        return RawBlock(number, range(len(frames)), frames)

    def run(self, data, last, scopes=("block", "chain")):
        """All steps up to `last`."""
        calls = self.calls[: [call.step.task for call in self.calls].index(last) + 1]
        calls = [call for call in calls if call.enabled and call.step.scope in scopes]
        runner = Runner(self.obs, self.cal, {"telemetry": {}})
        early = [call for call in calls if call.level in ("0", "0.5") and call.step.scope == "block"]
        blocks = [runner.run_block(early, "red", block) for block in data]
        blocks = [block and deactivate_masks(block, masks="UNLOCATED") for block in blocks]
        rest = [(call, call.applies_to) for call in calls if call not in early]
        tracks = runner.run(rest, {"red": Track(Series.of(blocks))}) if not runner.failures else {}
        self._runner, self.failures = runner, runner.failures
        return tracks.get("red")

    @property
    def flags(self):
        """What the last run has raised, but for the lack of telemetry."""
        raised = {flag.name for note in self._runner.notes for flag in note.flags}
        return raised - {"POINTFAIL", "NO_VELOCITY", "NO_HOUSEKEEPING"}

    def block(self, number, last="flagDeviatingOpenDummyFrames"):
        """One block through the steps that need no other."""
        return self.run([self.raw(number)], last, scopes=["block"]).data[0]

    def whole(self, last, without=()):
        return self.run([self.raw(block.number) for block in self.blocks if block.number not in without], last)
