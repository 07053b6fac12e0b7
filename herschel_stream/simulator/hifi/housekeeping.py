"""The focal plane's housekeeping, and the faults that show in it. All numbers are nominal."""

import numpy as np

from herschel_stream.simulator.hifi.receiver import COLD_LOAD, HOT_LOAD, MIXER_CURRENT, Scene
from herschel_stream.simulator.hifi.schedule import Schedule
from herschel_stream.simulator.model import Array, Request

_STEADY = {
    **{
        f"HF_A{polarisation}{name}": value
        for polarisation in "HV"
        for name, value in {
            "1_MXBIAS_C": MIXER_CURRENT,
            "1_MXBIAS_V": 2.0,
            "1_MXMG_C": 10.0,
            "1_MXMG_V": 20.0,
            "1_DPACT_C": 1.0,
            "1_DPACT_V": 10.0,
            **{f"2_G_{stage}_V": 0.1 for stage in ("FIF1", "FIF2", "SIF1", "SIF2", "SIF3")},
        }.items()
    },
    "HF_AP_SCHS_CT": HOT_LOAD,
    "HF_AR_SCHS_CT": HOT_LOAD,
    "HF_APR_SCCS_CT": COLD_LOAD,
    "HF_APR_S2K_CT": 2.0,
}
_EXCURSIONS = {
    "mixer-current": {"HF_AH1_MXBIAS_C": 35.0},
    "mixer-voltage": {"HF_AH1_MXBIAS_V": 1.0},
    "magnet-current": {"HF_AV1_MXMG_C": 5.0, "HF_AV1_MXMG_V": 10.0},
    "magnet-resistance": {"HF_AH1_MXMG_V": 15.0},
    "chopper": {"HF_APR_CH_ROT": 0.5},
    "diplexer-resistance": {"HF_AV1_DPACT_V": 5.0},
    "lna": {"HF_AH2_G_SIF2_V": 1.0},
    "hot-load": {"HF_AP_SCHS_CT": 20.0},
    "cold-load": {"HF_APR_SCCS_CT": 15.0},
    "level-temp": {"HF_APR_S2K_CT": 1.0},
}
FAULTS = {
    **{fault: f"{next(iter(steps))} is out of limits for a while" for fault, steps in _EXCURSIONS.items()},
    "mixer-current-variance": "the H mixer's current is unsteady for a while",
}


def housekeeping(request: Request, scene: Scene, schedule: Schedule, times: Array) -> dict[str, Array]:
    """A fault lasts from 40% to 60% of the observation."""
    random = request.random(3, int(times[0]))
    values = {name: value * random.normal(1, 1e-4, len(times)) for name, value in _STEADY.items()}
    commanded = np.array(
        [scene.cal.chopper(schedule.integrations[i].chopper)["voltage"] for i in schedule.index_at(times)]
    )
    values |= {"HF_DPR_CH_ROT2": commanded, "HF_APR_CH_ROT": commanded + random.normal(0, 0.005, len(times))}
    during = np.abs((times - request.start) / (schedule.time - request.start) - 0.5) < 0.1
    for fault in sorted(request.faults & _EXCURSIONS.keys()):
        values |= {name: values[name] + step * during for name, step in _EXCURSIONS[fault].items()}
    if "mixer-current-variance" in request.faults:
        values["HF_AH1_MXBIAS_C"] += during * 8 * (-1) ** (times % 2)
    return {**values, "HF_BAND": np.full(len(times), int(scene.band[0]))}
