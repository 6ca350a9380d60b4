"""Result files."""

import dataclasses
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import pumjax as pj
from pumjax.cli.arguments import parse, with_config
from pumjax.cli.common import setup_from

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize("suffix", ["npz", "cxi"])
def test_version_1_opens_whole(suffix):
    path = DATA / f"result-v1.{suffix}"
    result = pj.io.load_result(path)
    with np.load(DATA / "result-v1.npz") as raw:
        for name in set(raw) - {"format", "version", "settings"}:
            np.testing.assert_array_equal(getattr(result, name), raw[name], strict=True)
    assert result.object.shape == (8, 8) and result.start_residuals.shape == (2,) and result.free_residual > 0
    assert pj.io.load_settings(path)["seed"] == 7 and pj.io.load_settings(path)["delta"] == [0.1]
    assert "Verdict" in result.summary()


@pytest.mark.parametrize("suffix", ["npz", "cxi"])
def test_version_2_opens_whole(suffix):
    path = DATA / f"result-v2.{suffix}"
    result, records = pj.io.load_result(path), {"optics", "instrument", "uncertainty", "held_fixed"}
    with np.load(DATA / "result-v2.npz") as raw:
        for name in set(raw) - {"format", "version", "settings"} - records:
            np.testing.assert_array_equal(getattr(result, name), raw[name], strict=True)
    assert isinstance(result.optics, pj.NearField) and result.optics.distance == np.float32(2e-3)
    assert result.instrument.numbers == {"blur": np.float32(0.39844209), "blur_shape": 0} and result.held_fixed == ()
    assert "blur: 0.39844 ± 0.00099 pixels" in result.summary() and pj.io.load_settings(path)["seed"] == 0


@pytest.mark.parametrize("suffix", ["npz", "cxi"])
def test_version_3_opens_whole(suffix):
    result = pj.io.load_result(DATA / f"result-v3.{suffix}")
    with np.load(DATA / "result-v3.npz") as raw:
        for name in set(raw) - {"format", "version", "settings", "optics", "held_fixed"}:
            np.testing.assert_array_equal(getattr(result, name), raw[name], strict=True)
    assert result.object.shape == (2, 12, 12) and "Series: 2 objects" in result.summary() and result.finest_period > 0


def test_images_of_a_saved_result(cli):
    assert cli("images", DATA / "result-v3.cxi", "-o", "maps.tif", "--index", 1.5)[0] == 0
    assert tifffile.imread("maps.tif").shape == (2, 4, 8, 8)
    status, _, said = cli("images", DATA / "result-v1.npz", "-o", "flat.tif", "--index", 1.5)
    assert status == 2 and "no wavelength" in said and not Path("flat.tif").exists()


def test_a_version_1_set_up_opens_whole(tmp_path):
    (tmp_path / "setup.toml").write_bytes((DATA / "setup-v1.toml").read_bytes())
    tifffile.imwrite(tmp_path / "pattern.tif", np.random.default_rng(0).random((27, 27), np.float32))
    np.save(tmp_path / "mask.npy", np.exp(2j * np.pi * np.random.default_rng(1).random((8, 8))))
    words = ["reconstruct", "--config", str(tmp_path / "setup.toml")]
    problem, _ = setup_from(with_config(parse(words), words)).load()
    optics = problem.optics
    assert problem.constraint == pj.NonNegative() and problem.delta == np.float32(0.3)
    lengths = optics.wavelength, optics.distance, optics.pixel[0], optics.detector_pixel[0]
    np.testing.assert_allclose(lengths, (633e-9, 0.015, 32e-6, 11e-6), rtol=1e-6)


@pytest.mark.parametrize("name", ["a.npz", "a.NPZ", "a.cxi"])
def test_round_trip_and_no_overwriting_unasked(name, tmp_path):
    result = pj.io.load_result(DATA / "result-v1.npz")
    result = dataclasses.replace(result, object=result.object.astype(complex), free_residual=None)
    pj.io.save_result(tmp_path / name, result, settings={"note": "é"}, seed=3)
    with pytest.raises(ValueError, match="exists already"):
        pj.io.save_result(tmp_path / name, result)
    loaded = pj.io.load_result(tmp_path / name)
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(result))
    assert loaded.object.dtype == complex and pj.io.load_settings(tmp_path / name) == {"note": "é", "seed": 3}
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_foreign_and_future_files_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", object=np.ones(3))
    with pytest.raises(ValueError, match="not a pumjax result"):
        pj.io.load_result(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", format="pumjax-result", version=5)
    with pytest.raises(ValueError, match=r"version 5.*Upgrade"):
        pj.io.load_result(tmp_path / "a.npz")


@pytest.mark.slow
def test_a_run_killed_while_writing_leaves_the_earlier_result(tmp_path):
    path, before = tmp_path / "a.npz", (DATA / "result-v1.npz").read_bytes()
    path.write_bytes(before)
    script = """
import os, signal, sys, numpy, pumjax as pj
def die(file, **_):
    file.write(b"half a file")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
numpy.savez = die
pj.io.save_result(sys.argv[1], pj.io.load_result(sys.argv[1]), overwrite=True)
"""
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert path.read_bytes() == before and len(list(tmp_path.iterdir())) == 2
    path.chmod(0o600)
    pj.io.save_result(path, pj.io.load_result(path), overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.stat().st_mode & 0o777 == 0o600


def test_a_finished_result_survives_a_failed_rename(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("in use")

    result = pj.io.load_result(DATA / "result-v1.npz")
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(ValueError, match="Its content is in") as caught:
        pj.io.save_result(tmp_path / "a.npz", result)
    np.testing.assert_array_equal(pj.io.load_result(str(caught.value).split(" in ")[-1]).object, result.object)
