"""Solving, simulating and judging under physical optics."""

import dataclasses
import warnings

import benches
import jax
import numpy as np
import numpy_bench as bench
import pytest
from helpers import compilations, error, phases, some_thorough

import pumjax as pj

FAR = pj.FarField(633e-9, 53.4 * 32e-6 * 5.5e-6 / 633e-9, 32e-6, 5.5e-6)
NEAR = pj.NearField(633e-9, [2e-3, 3e-3, 5e-3], 8e-6)
PICTURE = pj.simulate.image("camera", (20, 24))
KEY = jax.random.key(0)


@pytest.mark.parametrize("optics", [FAR, NEAR], ids=["far", "near"])
@pytest.mark.slow
def test_exact_data_are_solved_and_a_new_distance_compiles_nothing(optics):
    def run(stretch):
        moved = dataclasses.replace(optics, distance=np.multiply(optics.distance, stretch))
        problem, truth = pj.simulate.measure(KEY, PICTURE, delta=0.3, optics=moved, pattern_shape=(62, 64))
        return pj.solve(problem), truth

    first = run(1)
    with compilations() as seen:
        second = run(1.13)
    assert not seen
    for result, truth in (first, second):
        assert error(result, truth) < 1e-3 and result.verdict == pj.Verdict.GOOD
    np.testing.assert_allclose(second[0].optics.distance, np.multiply(optics.distance, 1.13), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("optics", [FAR, NEAR], ids=["far", "near"])
@pytest.mark.parametrize(("method", "delta"), [("drer", 0.2), ("aer", 0.0), ("gradient", 0.0)])
@pytest.mark.thorough
def test_every_method_takes_them(optics, method, delta):
    problem, truth = pj.simulate.measure(KEY, PICTURE, delta=delta, optics=optics)
    result = pj.solve(problem, method)
    assert error(result, truth) < 0.03
    assert result.residual == pytest.approx(float(pj.relative_residual(problem, result.object, result.mask)), abs=1e-5)


@pytest.mark.slow
@pytest.mark.thorough
def test_drer_without_a_padded_grid_takes_the_papers_steps():
    """With one whole period on the detector, the two forms of the iteration are the same map."""
    plain, _ = pj.simulate.measure(KEY, PICTURE, delta=0.0)
    optics = pj.FarField(1e-6, 0.1, 1e-5, 1e-2 / np.array(plain.pattern_shape))
    arrays = plain.magnitudes[0], plain.mask[0]
    physical = pj.Problem.from_magnitudes(*arrays, origin="corner", constraint=pj.NonNegative(), optics=optics)
    first, second = (pj.solve(problem, "drer", max_steps=8, start=PICTURE + 0.5) for problem in (plain, physical))
    np.testing.assert_allclose(second.history, first.history, rtol=2e-3)
    for step in (lambda: pj.drer_step(physical, PICTURE, arrays[1]), lambda: pj.joint_step(physical, plain.magnitudes)):
        with pytest.raises(ValueError, match="Under other optics use solve"):
            step()


@pytest.mark.slow
@pytest.mark.thorough
def test_sweeps_take_them_and_remember_them(tmp_path):
    options = {"draws": 2, "progress": False, "file": tmp_path / "sweep.npz"}
    assert (pj.sweep(PICTURE, {"delta": [0.2]}, optics=FAR, **options).error < 1e-3).all()
    with pytest.raises(ValueError, match=r"other settings \(optics\)"):
        pj.sweep(PICTURE, {"delta": [0.2]}, optics=dataclasses.replace(FAR, distance=0.016), **options)


@pytest.mark.slow
@pytest.mark.parametrize("period", some_thorough([137.3, 110.6], 1))
@pytest.mark.thorough
def test_a_pixelated_plate_on_a_finer_bench(period):
    runs = [benches.plate(np.random.default_rng(seed), period) for seed in range(3)]
    results = [pj.solve(problem) for problem, _ in runs]
    assert np.median([error(result, truth) for result, (_, truth) in zip(results, runs, strict=True)]) < 0.07
    assert all(result.verdict != pj.Verdict.FAILED for result in results)


@pytest.mark.slow
@pytest.mark.thorough
def test_an_slm_in_the_near_field_on_a_finer_bench():
    problem, truth = benches.slm(np.random.default_rng(0))
    assert error(pj.solve(problem, max_steps=200), truth) < 0.05


def test_several_distances_need_no_mask():
    y = np.ones((3, 32, 32))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert pj.Problem.from_intensities(y, None, origin="center", optics=NEAR).object_shape == (48, 48)
    with pytest.warns(pj.UniquenessWarning, match="several distances"):
        pj.Problem.from_intensities(y, None, origin="center", optics=dataclasses.replace(NEAR, distance=2e-3))


def build(optics, pattern=(50, 58), ndim=2):
    mask = phases(np.random.default_rng(0), *PICTURE.shape)
    y, mask = (np.ones(pattern), mask) if ndim == 2 else (np.ones((2, *pattern)), mask[None])
    return pj.Problem.from_intensities(
        y, mask, origin="center", delta=0.3, constraint=pj.NonNegative(), optics=optics, ndim=ndim
    )


@pytest.mark.parametrize(
    ("optics", "changes", "message"),
    [
        (FAR, {"wavelength": 633}, "wavelength holds 633.*in metres. For 633 nm write 633e-9"),
        (NEAR, {"pixel": 8, "distance": 1e-3}, "pixel holds 8.*write 8e-6"),
        (FAR, {"wavelength": 6e-3}, "times the pixel of 32 µm"),
        (FAR, {"distance": 0.005}, "undersamples the speckle: one grain spans 0.75.*distance to 13.3.* mm"),
        (FAR, {"distance": -0.1}, "positive distance"),
        (FAR, {"distance": np.nan}, "distance holds nan"),
        (FAR, {"lens": False}, "near field of this mask.*NearField"),
        (FAR, {"pixel": (1e-5,) * 3}, "pixel has shape"),
        (NEAR, {}, "distance has shape"),
    ],
)
def test_impossible_geometries_are_refused_with_numbers(optics, changes, message):
    with pytest.raises(ValueError, match=message):
        build(dataclasses.replace(optics, **changes))


def test_volumes_and_strangers_are_refused():
    with pytest.raises(ValueError, match="ndim is 3"):
        build(FAR, ndim=3)
    with pytest.raises(ValueError, match=r"optics is 'far'.*FarField"):
        build("far")


@pytest.mark.parametrize(
    ("optics", "message"),
    [
        (dataclasses.replace(FAR, distance=0.05), r"catches only about \d+% of the light.*Lower the distance to 13.9"),
        (dataclasses.replace(NEAR, distance=0.03), r"catches only about \d% of the light.*400 µm wide"),
        (dataclasses.replace(FAR, distance=0.008), "more unknowns.*one grain spans 1.20"),
    ],
)
def test_poor_geometries_warn_with_numbers(optics, message):
    with pytest.warns(pj.UniquenessWarning, match=message):
        build(optics)


def test_the_prediction_is_the_light_in_each_pixel():
    problem = build(dataclasses.replace(FAR, pixelated=True))
    expected = bench.far_field(bench.finer(np.asarray(problem.mask[0]) * PICTURE, 16), 53.4, (50, 58), 16)
    predicted = np.fft.fftshift(abs(pj.far_field(problem, PICTURE)[0]) ** 2)
    assert np.linalg.norm(predicted - expected) < 0.01 * np.linalg.norm(expected)
