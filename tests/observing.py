"""Simulate a mode and take it through the agents."""

import json
from dataclasses import dataclass
from pathlib import Path

import herschel_stream


@dataclass
class Observed:
    """Of a mode that makes several observations, `index` chooses one. By default it is the last."""

    packets: Path
    store: Path
    truths: list
    summary: object

    @property
    def truth(self):
        return self.truths[-1]

    def manifest(self, index=-1):
        return json.loads((self.store / str(self.truths[index]["obsid"]) / "manifest.json").read_text())

    def flags(self, index=-1):
        return {entry["flag"] for entry in self.manifest(index)["quality"]}

    def path(self, index=-1, variant=None, **wanted):
        wanted["variant"] = variant
        (entry,) = [e for e in self.manifest(index)["products"] if all(e.get(k) == v for k, v in wanted.items())]
        return self.store / str(self.truths[index]["obsid"]) / entry["path"]

    def product(self, index=-1, **wanted):
        return herschel_stream.open(self.path(index, **wanted))


def observe(folder, mode, calibration=None, parameters=None, **settings):
    """`settings` are those of `simulate`: seed, duration, faults, options and sky."""
    packets, store = folder / "packets.bin", folder / "store"
    truth = herschel_stream.simulate(mode, packets, calibration=calibration, **settings)
    summary = herschel_stream.process(packets, store, calibration=calibration, parameters=parameters)
    return Observed(packets, store, truth["observations"], summary)
