"""Monte Carlo sweeps."""

from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from cluster import run_on_two_devices
from helpers import compilations
from sweep_worker import small_sweep

import pumjax as pj
from pumjax.studies import checkpoint
from pumjax.studies import sweep as study

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def table():
    return small_sweep()


def test_table_is_labelled_and_counts_successes(table):
    cube = table.to_xarray()
    assert dict(cube.sizes) == {"delta": 2, "update_mask": 2, "draw": 3}
    assert (cube.error.sel(delta=0.1, update_mask=True) < 0.01).all()
    assert (cube.error.sel(update_mask=False) > 0.05).all()
    row = table.loc[0.1, True, 0]
    assert (row.success_rate, row.success_high) == (1, 1)
    assert row.success_low == pytest.approx(3 / (3 + 1.96**2), abs=1e-4)  # Wilson's bound for 3 of 3.


@pytest.mark.slow
def test_a_draw_depends_on_key_and_index_alone(table):
    other = small_sweep(grid={"delta": [0.6]}, draws=5, chunk=3)
    np.testing.assert_array_equal(other.error[0.6][:3], table.error[0.6, True])
    assert other.error.nunique() == 5


@pytest.mark.slow
@pytest.mark.thorough
def test_lanes_run_the_same_draws(table):
    np.testing.assert_allclose(small_sweep(grid={"delta": [0.1]}, lanes=2).error, table.error[0.1, True], atol=2e-3)


@pytest.mark.slow
def test_any_kind_of_key_serves():
    first, again, other = (small_sweep(grid={"delta": [0.1]}, key=jax.random.key(n, impl="rbg")) for n in (0, 0, 1))
    assert first.equals(again) and not first.equals(other) and first.success.all()


def test_numeric_axes_compile_nothing(table):
    key = jax.random.key(9)
    with compilations() as seen:
        small_sweep(grid={"delta": [0.2, 0.3], "gamma": [0.5, 1], "noise": [0, 0.1]}, draws=1, key=key)
    assert not seen


def test_a_killed_sweep_resumes_and_other_settings_are_refused(table, tmp_path, monkeypatch):
    file, run_chunk, calls = tmp_path / "sweep.npz", study.run_chunk, []

    def dying(*args):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run_chunk(*args)

    monkeypatch.setattr(study, "run_chunk", dying)
    with pytest.raises(KeyboardInterrupt):
        small_sweep(file=file)
    pd.testing.assert_frame_equal(small_sweep(file=file), table)
    assert len(calls) == 6 + 1
    before = file.read_bytes()
    for name, value in (("draws", 4), ("key", jax.random.key(1)), ("constraint", pj.Real())):
        with pytest.raises(ValueError, match=rf"other settings \({name}\)"):
            small_sweep(file=file, **{name: value})
    assert file.read_bytes() == before
    file.write_text("notes")
    with pytest.raises(ValueError, match="not a sweep file"):
        small_sweep(file=file)


def test_a_version_1_file_resumes_with_no_work(tmp_path, monkeypatch):
    file = tmp_path / "sweep.npz"
    file.write_bytes((HERE / "data/sweep-v1.npz").read_bytes())
    monkeypatch.setattr(study, "run_chunk", None)
    table = pj.sweep(np.eye(8) + 1, {"delta": [0.1], "method": ["joint", "drer"]}, draws=2, file=file, progress=False)
    np.testing.assert_array_equal(np.sort(table.error), np.sort(np.load(file)["rows"][:, 0]))


def test_optimizers_are_told_apart_by_what_they_do():
    first, same, other = (checkpoint.describe(pj.Gradient(optimizer=optax.adam(rate))) for rate in (0.1, 0.1, 0.2))
    assert first == same != other


@pytest.mark.slow
@pytest.mark.thorough
def test_a_sweep_does_not_resume_with_a_schedule_that_differs_only_later(tmp_path, monkeypatch):
    def sweep(drop):
        adam = optax.adam(optax.piecewise_constant_schedule(0.1, {drop: 0.1}))
        grid = {"method": {"mine": pj.Gradient(optimizer=adam), "plain": "gradient"}}
        return pj.sweep(np.eye(8) + 1, grid, draws=1, file=tmp_path / "sweep.npz", progress=False)

    monkeypatch.setattr(study, "run_chunk", lambda *args: 0.0)
    first = sweep(1500)
    monkeypatch.setattr(study, "run_chunk", None)
    pd.testing.assert_frame_equal(sweep(1500), first)
    with pytest.raises(ValueError, match=r"other settings \(schedules\)"):
        sweep(1501)


def test_a_sweep_does_not_resume_with_another_denoiser_of_the_same_name(tmp_path, monkeypatch):
    def sweep(strength):
        grid = {"delta": [0.1], "prior": {"mine": lambda f, sigma: f / (1 + strength * sigma)}}
        return pj.sweep(np.eye(8) + 1, grid, draws=1, file=tmp_path / "sweep.npz", progress=False)

    monkeypatch.setattr(study, "run_chunk", lambda *args: 0.0)
    first = sweep(1.0)
    monkeypatch.setattr(study, "run_chunk", None)
    pd.testing.assert_frame_equal(sweep(1.0), first)
    with pytest.raises(ValueError, match=r"other settings \(priors\)"):
        sweep(1.1)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"delta": []}, "delta is empty"),
        ({"beta": [1]}, "axis is 'beta'"),
        ({"delta": [0.1, 1.5]}, "delta holds 1.5"),
        ({"gamma": [0.1, 0.1]}, "repeats"),
        ({"mask": ["high", "fine"]}, "mask is 'fine'"),
        ({"method": ["joint", "hio"]}, "method is 'hio'"),
        ({"method": [pj.AER()]}, "need names"),
        ({"update_mask": ["no"]}, "update_mask is 'no'"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(grid, message, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "run_chunk", None)
    with pytest.raises(ValueError, match=message):
        small_sweep(grid=grid, file=tmp_path / "sweep.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.slow
@pytest.mark.thorough
def test_two_devices_give_the_one_device_table(tmp_path, processes):
    table = small_sweep(lanes=1)
    run_on_two_devices("sweep_worker.py", tmp_path / "out", processes)
    for rank in range(processes):
        assert (tmp_path / f"out-{rank}.csv").read_text() == table.to_csv()
