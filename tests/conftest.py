import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.observing import Observed, observe

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def lacking(reason):
    """Skip, but fail under CI, where nothing may be missing."""
    (pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("HERSCHEL_STREAM_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        lacking(f"no real data in {folder}; set HERSCHEL_STREAM_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def observed(tmp_path_factory):
    """`observe` in a folder of its own, done once for each set of arguments. Do not change what it gives."""
    done = {}

    def once(mode, **settings) -> Observed:
        if (key := repr((mode, sorted(settings.items())))) not in done:
            done[key] = observe(tmp_path_factory.mktemp(mode), mode, **settings)
        return done[key]

    return once
