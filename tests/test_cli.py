"""The command line."""

import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from mistakes import MISTAKES, finds, plant
from PIL import Image

import pumjax as pj
from pumjax.cli import common, reconstruct, runtime

SAMPLE = shlex.split("sample/pattern.tif --mask sample/mask.npy --delta 0.3 --constraint nonnegative")


@pytest.fixture
def sample(cli):
    status, out, _ = cli("simulate", "--size", 24, "--json")
    assert status == 0 and json.loads(out)["command"] == shlex.join(["pumjax", "reconstruct", *SAMPLE])
    return np.load("sample/truth.npz")["object"]


@pytest.mark.slow
def test_demo(cli):
    Path("pumjax-demo.png").write_text("mine")
    status, out, _ = cli("demo", "--size", 24, "--mask-kind", "high", "--json")
    errors = json.loads(out)["errors"]
    assert status == 0 and errors["with mask update"] < 0.01 and errors["without mask update"] > 0.3
    assert Path("pumjax-demo.png").read_text() == "mine" and Image.open("pumjax-demo-2.png").width > 1000


def test_reconstruct_says_what_it_assumed_and_wrote(cli, sample):
    status, out, _ = cli("reconstruct", *SAMPLE, "--seed", 4)
    assert status == 0
    for words in ("intensity (assumed)", "(24, 24) (assumed)", "Verdict: good", "result.npz and result.png"):
        assert words in out
    assert pj.relative_error(np.load("result.npz")["object"], sample) < 1e-4
    assert pj.io.load_settings("result.npz")["seed"] == 4
    assert cli("reconstruct", *SAMPLE)[0] == 2


@pytest.mark.slow
def test_a_failed_fit_has_its_own_status_and_diagnose_mends_it(cli, sample):
    status, out, _ = cli("reconstruct", *SAMPLE, "--origin", "corner", "--no-picture")
    assert status == 3 and "pumjax diagnose" in out
    status, out, _ = cli("diagnose", *SAMPLE, "--origin", "corner")
    assert status == 0 and "Use these flags: --origin center" in out
    out = cli("diagnose", *SAMPLE)[1]
    assert "Nothing to change" in out and "cannot tell" in out and "--mask-flip 0,1 --mask-conjugate" in out


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.slow
def test_diagnose_finds_planted_mistakes(mistake, tmp_path):
    seed = MISTAKES.index(mistake)
    problem, _ = pj.simulate.measure(jax.random.key(seed), pj.simulate.image("camera", 24), delta=0.3)
    setup, fix = plant(tmp_path, problem, mistake, np.random.default_rng(seed))
    assert finds(pj.io.diagnose(setup), fix)


@pytest.mark.slow
def test_diagnose_finds_two_mistakes_at_once(cli, sample):
    status, out, _ = cli("diagnose", *SAMPLE, "--quantity", "magnitude", "--mask-transpose", "--json")
    changes = json.loads(out)["findings"][0]["changes"]
    assert status == 0 and changes["quantity"] == "intensity" and changes["mask_transpose"] is False


def test_ctrl_c_saves_the_state_and_the_run_resumes(cli, sample, monkeypatch):
    def interrupted(*args, callback, **options):
        return pj.solve(*args, callback=lambda *seen: signal.raise_signal(signal.SIGINT) or callback(*seen), **options)

    with monkeypatch.context() as patch:
        patch.setattr(common, "solve", interrupted)
        status, out, _ = cli("reconstruct", *SAMPLE, "-o", "r.cxi", "--no-picture")
    assert status == 130 and "--resume r.cxi" in out and pj.io.load_result("r.cxi").status == pj.Status.UNFINISHED
    status, out, _ = cli(
        "reconstruct", *SAMPLE, "-o", "r.cxi", "--resume", "r.cxi", "--overwrite", "--no-picture", "--json"
    )
    assert (status, json.loads(out)["status"]) == (0, "converged")
    assert pj.relative_error(pj.io.load_result("r.cxi").object, sample) < 1e-4


def test_an_error_map_that_fails_loses_no_fit(cli, sample, monkeypatch):
    def too_large(*_):
        raise MemoryError("The map does not fit.")

    monkeypatch.setattr(reconstruct, "error_map", too_large)
    status, _, err = cli("reconstruct", *SAMPLE, "--error-map", "--no-picture")
    assert status == 4 and "safe in result.npz" in err
    assert pj.relative_error(pj.io.load_result("result.npz").object, sample) < 1e-4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("gone.npy", "gone.npy does not exist"),
        ("sample", "is a folder"),
        ("sample/truth.npz", "several arrays"),
        ("-o nowhere/r.npz", "cannot be written"),
        ("-o r.mat", ".npz or .cxi"),
        ("-o sample/truth.npz --support sample/truth.npz::object --overwrite", "one of the input files"),
        ("--mask sample/mask.npy", "2 entries for 1 patterns"),
        ("--constraint sector:1", "sector:LO:HI"),
        ("--max-bytes 1K", "declares an array"),
        ("--resume sample/truth.npz", "not a pumjax result"),
        ("--frames x", "whole numbers"),
        ("--seed -1", "--seed"),
    ],
)
def test_bad_input_is_refused_in_a_line_or_two_before_the_solve(cli, sample, flags, message, monkeypatch):
    monkeypatch.setattr(common, "solve", None)
    args = [*SAMPLE, *flags.split()] if flags.startswith("-") else [flags, *SAMPLE[1:]]
    status, _, err = cli("reconstruct", *args)
    assert status == 2 and message in err and len(err.splitlines()) <= 2
    assert [path.name for path in Path().iterdir()] == ["sample"]


@pytest.mark.slow
def test_a_second_run_finds_its_programs_in_a_private_cache(sample, tmp_path):
    cache = tmp_path / "cache"
    command = [sys.executable, "-m", "pumjax", "reconstruct", *SAMPLE, "--no-picture", "--overwrite"]
    env = os.environ | {"PUMJAX_CACHE": str(cache)}

    def run(*flags):
        subprocess.run([*command, *flags], env=env, check=True, capture_output=True)
        return np.asarray(pj.io.load_result("result.npz").object)

    first = run()
    stored = set(cache.iterdir())
    np.testing.assert_array_equal(run(), first)
    assert stored and set(cache.iterdir()) == stored
    assert cache.stat().st_mode & 0o077 == 0

    entries = list(cache.glob("jit__chunk-*-cache"))
    for entry in entries:
        os.truncate(entry, 100)
    for _ in range(2):
        np.testing.assert_array_equal(run(), first)
    assert entries and all(entry.stat().st_size > 100 for entry in entries)

    other = "--constraint", "sector:0:0.5"  # The same shapes, but another program.
    np.testing.assert_array_equal(run(*other), run(*other, "--no-cache"))
    elsewhere = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([*command[:3], "simulate", "--size", "8", "-o", "b", "--no-cache"], env=env | elsewhere, check=True)
    assert not list(tmp_path.glob("jax/*"))


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("PUMJAX_CACHE", str(tmp_path))
    with pytest.warns(UserWarning, match="chmod 700"):
        assert runtime.private_folder() is None
