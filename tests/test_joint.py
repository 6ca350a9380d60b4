"""Small versions of the joint method's benchmarks."""

import jax
import numpy as np
import pytest
from helpers import PATTERN, SHAPE, error, magnitudes, normal, phases, rebuilt, scene, slow

import pumjax as pj


def median_error(kind, seeds=5, method="joint", **options):
    scenes = [scene(kind, seed, **options) for seed in range(seeds)]
    return np.median([error(pj.solve(problem, method), truth) for problem, truth in scenes])


@pytest.mark.parametrize(
    ("kind", "delta"), [("nonnegative", 0.3), slow("sector", 0.3), slow("unconstrained", 0.3), slow("real", 0.2)]
)
def test_low_resolution_mask(kind, delta):
    assert median_error(kind, mask="low", delta=delta) < (1e-3 if kind == "real" else 1e-4)


@pytest.mark.parametrize(("kind", "delta"), [("nonnegative", 0.6), slow("sector", 0.7), slow("unconstrained", 0.6)])
def test_large_uncertainty(kind, delta):
    assert median_error(kind, delta=delta) < 1e-3


@pytest.mark.slow
def test_easy_problems_go_direct_and_nearly_all_succeed():
    runs = [(pj.solve(problem), truth) for problem, truth in (scene("unconstrained", seed) for seed in range(20))]
    assert sum(error(*run) < 1e-3 for run in runs) >= 19
    assert np.median([result.iterations for result, _ in runs]) < 600


@pytest.mark.parametrize("kind", ["nonnegative", "unconstrained"])
@pytest.mark.slow
def test_noise_floor_is_noticed_and_beats_drer(kind):
    assert median_error(kind, noise=0.1) < min(0.1, median_error(kind, method="drer", noise=0.1))
    result = pj.solve(scene(kind, noise=0.05)[0])
    assert result.status == pj.Status.CONVERGED and result.iterations < 2000 and result.whiteness > 1.1


@pytest.mark.slow
def test_withheld_pixels_are_not_fitted():
    problem, _ = scene(noise=0.05)
    result = pj.solve(problem, holdout=0.05)
    assert 1.2 * result.residual < result.free_residual < 0.1
    assert pj.solve(scene()[0], holdout=0.05).free_residual < 1e-4


@pytest.mark.slow
def test_a_perfect_fit_of_an_ambiguous_problem_is_not_called_good():
    with pytest.warns(pj.UniquenessWarning):
        result = pj.solve(rebuilt(scene("unconstrained")[0], delta=[1, 1]))
    assert result.verdict != pj.Verdict.GOOD and result.cause == pj.Cause.AMBIGUITY
    assert pj.solve(scene("unconstrained")[0]).verdict == pj.Verdict.GOOD


@pytest.mark.slow
def test_a_fixed_schedule_is_a_loop_of_joint_steps():
    problem, truth = scene()
    start = abs(truth.object) + 0.3
    result = pj.solve(problem, pj.Joint(schedule=[pj.Stage(3, 0.99), pj.Stage(4, 0.6)]), start=start)
    field = pj.far_field(problem, start)
    for beta in [0.99] * 3 + [0.6] * 4:
        field, f, _ = pj.joint_step(problem, field, beta)
    assert result.iterations == 7 and pj.relative_error(result.object, f) < 1e-3


@pytest.mark.parametrize(("method", "limit"), [("joint", 1e-3), ("drer", 0.1)])
@pytest.mark.slow
def test_three_patterns_with_everything_at_once(method, limit):
    """Known modulus with holes, a bound for each pixel, a support, unmeasured pixels and a wrapping sector."""
    rng = np.random.default_rng(0)
    support, valid = rng.random(SHAPE) < 0.9, rng.random((3, *PATTERN)) < 0.95
    truth = support * -rng.uniform(0.3, 1, SHAPE) * phases(rng, *SHAPE, spread=0.2)
    delta = np.stack([rng.choice([0, 0.3], SHAPE), np.zeros(SHAPE), np.full(SHAPE, 0.1)])
    estimate = phases(rng, 3, *SHAPE) * rng.uniform(0.7, 1.3, (3, *SHAPE))
    estimate[0, :2] = 0
    y = np.where(valid, magnitudes(estimate * phases(rng, 3, *SHAPE, spread=delta) * truth, PATTERN), np.nan)
    problem = pj.Problem.from_magnitudes(
        y, estimate, origin="corner", delta=delta, constraint=pj.Sector(2.4, -2.4), support=support, valid=valid
    )
    result = pj.solve(problem, method)
    assert error(result, truth) < limit and not np.asarray(result.object)[~support].any()
    np.testing.assert_allclose(abs(result.mask), abs(estimate), atol=1e-5)


@pytest.mark.slow
@pytest.mark.thorough
def test_volume():
    picture = np.random.default_rng(0).random((10, 11, 12))
    problem, truth = pj.simulate.measure(jax.random.key(0), picture, delta=0.3)
    assert error(pj.solve(problem), truth) < 1e-3


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.slow
def test_phase_object_behind_a_general_mask(known):
    rng = np.random.default_rng(0)
    truth, estimate, modulus = phases(rng, *SHAPE), phases(rng, 2, *SHAPE), 0.5 + abs(normal(rng, *SHAPE)) / 3
    y = magnitudes(
        estimate * phases(rng, 2, *SHAPE, spread=np.array([0.2, 0])[:, None, None]) * modulus * truth, PATTERN
    )
    mask, gain = (estimate * modulus, 1e4) if known else (estimate, 1)
    constraint = pj.PhaseOnly(known_modulus=known)
    problem = pj.Problem.from_magnitudes(gain * y, mask, origin="corner", delta=[0.2, 0], constraint=constraint)
    result = pj.solve(problem)
    assert pj.relative_residual(problem, result.object, result.mask) < 1e-3
    assert error(result, truth) < 1e-3
    np.testing.assert_allclose(abs(result.mask[0]), modulus, atol=1e-3)
