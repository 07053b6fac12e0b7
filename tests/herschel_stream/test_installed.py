"""The package outside its checkout. It borrows this environment's dependencies, so nothing but itself is installed."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.launching import ROOT

PACKAGES = ("agents", "herschel_stream", "processing", "streams")


def run(*command, **settings):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of what would be committed."""
    folder = tmp_path_factory.mktemp("source")
    for name in PACKAGES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    for command in ("init -q", "add -A", "-c user.name=test -c user.email=test@example.org commit -qm all"):
        run("git", *command.split(), cwd=folder)
    return folder


def test_a_wheel_has_every_file_and_a_git_install_runs_the_demo(source, tmp_path):
    pip, site = (sys.executable, "-m", "pip"), tmp_path / "site"
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert set(wheel.namelist()) >= set(run("git", "ls-files", *PACKAGES, cwd=source).split())
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--target", site, f"git+file://{source}")
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", "import streams; print(streams.__file__)", **outside)
    output = run(site / "bin/herschel-stream", "demo", "--no-serve", "--out", "store", **outside)
    assert all(word in output for word in ("simulated", "FPU_MIXER_CURRENT", "CRC_ERROR"))
    assert "SEQUENCE_GAP" not in output
    manifests = [json.loads(path.read_text()) for path in tmp_path.glob("store/*/manifest.json")]
    assert len({one["mode"] for one in manifests if one["products"] and not one["failed"]}) == 4
