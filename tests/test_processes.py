"""The command as users run it: a real process with default flags, twice, so that the second run reads the cache."""

import json
import os
import shlex
import subprocess
import sys

import jax
import numpy as np
import pytest
import series_bench

import pumjax as pj

FAR = "--wavelength 633nm --distance 1.5cm --pixel 32um --detector-pixel 5.5um"
NEAR = "--wavelength 633nm --distance 1mm,2mm,3mm --pixel 8um --near-field"
SHIFTS = np.array([(0, 0), (2, 7), (7, 1), (5, 4)])


@pytest.fixture
def pumjax(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}

    def run(line):
        command = [sys.executable, "-m", "pumjax", *shlex.split(line), "--json"]
        done = subprocess.run(command, env=env | {"PUMJAX_CACHE": "cache"}, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout)

    return run


def check_twice(pumjax, flags, truth):
    for name in ("first.npz", "second.npz"):
        assert pumjax(f"reconstruct {flags} -o {name}")["verdict"] == "good"
    first, second = (np.load(name)["object"] for name in ("first.npz", "second.npz"))
    np.testing.assert_array_equal(first, second)
    assert pj.relative_error(first, truth) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bench", "flags"),
    [
        ("", ""),
        (FAR, ""),
        (NEAR, ""),
        (f"{FAR} --gap 0.5mm --bandwidth 8nm", ""),
        ("--photons 1e4", "--calibrate --fit distance --error-map"),
    ],
    ids=["plain", "far field", "near field", "gap and bandwidth", "calibration"],
)
def test_a_simulated_bench_is_reconstructed_twice(pumjax, bench, flags):
    pumjax(f"simulate --size 20 {bench}")
    check_twice(pumjax, f"--config sample/setup.toml {flags}", np.load("sample/truth.npz")["object"])


@pytest.mark.slow
def test_a_scan_is_reconstructed_twice(pumjax):
    options = {"constraint": pj.Unconstrained(), "delta": 0.2, "mask_shifts": SHIFTS}
    problem, truth = pj.simulate.measure(jax.random.key(0), pj.simulate.image("astronaut", 24), **options)
    np.save("y.npy", np.fft.fftshift(problem.magnitudes**2, (1, 2)))
    np.save("plate.npy", problem.mask[0])
    np.savetxt("stage.txt", SHIFTS)
    check_twice(pumjax, "y.npy --mask plate.npy --delta 0.2 --mask-shifts stage.txt", truth.object)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_series_behind_an_unknown_mask_is_reconstructed_twice_and_its_mask_serves_again(pumjax):
    pumjax("simulate --size 20 --series --photons 1e4")
    for name in ("first", "second"):
        facts = pumjax(f"reconstruct --config sample/setup.toml -o {name}.tif")
        assert facts["verdict"] == "good" and facts["half_turn"] and len(facts["files"]) == 3
    first, second = (pj.io.read_array(f"{name}.tif") for name in ("first", "second"))
    np.testing.assert_array_equal(first, second)
    assert series_bench.error(np.load("first.npz")["object"], np.load("sample/truth.npz")["object"]) < 0.03
    pumjax("reconstruct --config sample/setup.toml --mask first.npz --frames 2 -o later.npz")
    assert pj.relative_error(np.load("later.npz")["object"][0], np.load("first.npz")["object"][2]) < 0.02
