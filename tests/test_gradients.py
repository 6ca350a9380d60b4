"""The gradient baseline, and differentiating through `solve`."""

import dataclasses
import functools

import gradients
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import error, magnitudes, phases, scene

import pumjax as pj


@pytest.mark.parametrize("method", ["gradient", pj.Gradient(optimizer=optax.adam(0.1), loss="poisson")])
@pytest.mark.slow
def test_baseline_solves_a_known_mask(method):
    problem, truth = scene(delta=0.0)
    result = pj.solve(problem, method)
    assert error(result, truth) < 1e-2 and (result.object.real >= 0).all()


@pytest.mark.slow
def test_baseline_polishes_drer():
    problem, truth = scene()
    rough = pj.solve(problem, "drer")
    polished = pj.solve(problem, "gradient", start=rough)
    assert error(polished, truth) < 0.7 * error(rough, truth) and polished.residual < 0.5 * rough.residual
    assert abs(np.angle(polished.mask / problem.mask[0])).max() <= 0.3 * np.pi + 1e-5


@pytest.mark.slow
def test_the_scaled_descent_polishes_and_says_how_it_ended():
    problem, truth = scene(noise=0.01)
    polished = pj.solve(problem, "descent", start=pj.solve(problem, max_steps=30))
    assert polished.status == pj.Status.CONVERGED and error(polished, truth) < 1.3 * error(pj.solve(problem), truth)
    assert abs(np.angle(polished.mask / problem.mask[0])).max() <= 0.3 * np.pi + 1e-5
    short, lost = pj.solve(problem, "descent", max_steps=7), pj.solve(problem, "descent", update_mask=False)
    assert (short.status, short.iterations) == (pj.Status.OUT_OF_STEPS, 7)
    assert lost.status == pj.Status.STALLED and lost.verdict == pj.Verdict.FAILED


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "descent"])
def test_descents_apply_a_prior_to_their_fit(method):
    scenes = [scene(delta=0.0, noise=0.15, prior=prior) for prior in (None, pj.Smooth())]
    plain, smooth = (error(pj.solve(problem, method), truth) for problem, truth in scenes)
    assert smooth < 0.9 * plain


def inputs():
    rng = np.random.default_rng(0)
    truth, mask = np.pad(rng.random((4, 4)), 1), phases(rng, 6, 6)
    return magnitudes(mask * phases(rng, 6, 6, spread=0.2) * truth, (12, 12)), mask, 0.2, truth


def loss(method, steps, truth, start=None):
    def run(y, mask, delta):
        problem = pj.Problem.from_magnitudes(y, mask, origin="corner", delta=delta, constraint=pj.NonNegative())
        result = pj.solve(problem, method, steps=steps, start=start)
        return pj.relative_error(result.object, truth) + result.residual

    return run


@pytest.mark.parametrize("method", ["joint", "drer", "gradient"])
@pytest.mark.slow
@pytest.mark.thorough
def test_gradients_agree_with_finite_differences(method, x64):
    *point, truth = inputs()
    function, rng = jax.jit(jax.value_and_grad(loss(method, 12, truth), (0, 1, 2))), np.random.default_rng(1)
    for index, slope in enumerate(function(*point)[1]):
        direction = rng.normal(size=slope.shape) * (phases(rng, 6, 6) if index == 1 else 1)
        ends = [
            function(*(x + h * direction if i == index else x for i, x in enumerate(point)))[0] for h in (1e-8, -1e-8)
        ]
        assert jnp.sum(slope * direction).real == pytest.approx(float(ends[0] - ends[1]) / 2e-8, rel=1e-3, abs=1e-6)
        assert abs(slope).max() > 0


@pytest.mark.parametrize("method", ["joint", "aer"])
@pytest.mark.slow
@pytest.mark.thorough
def test_gradients_are_finite_where_object_and_field_are_zero(method):
    y, mask, delta, truth = inputs()
    y[:2], mask[0] = 0, 0
    slopes = jax.jit(jax.grad(loss(method, 12, truth, start=np.zeros((6, 6))), (0, 1, 2)))(y, mask, delta)
    assert all(np.isfinite(slope).all() for slope in slopes) and np.any(slopes[0]) and np.any(slopes[1])


@pytest.mark.slow
@pytest.mark.thorough
def test_memory_grows_no_faster_than_the_root_of_the_steps():
    def memory(steps):
        shapes = (jax.ShapeDtypeStruct((64, 64), np.float32), jax.ShapeDtypeStruct((32, 32), np.complex64), 0.2)
        gradient = jax.jit(jax.grad(loss("aer", steps, np.ones((32, 32))), (0, 1, 2)))
        return gradient.lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    assert memory(1600) <= 4 * memory(100)


@pytest.mark.slow
@pytest.mark.parametrize("bench", gradients.BENCHES)
def test_the_gradient_of_a_converged_solve_is_that_of_central_differences(x64, bench):
    delta, weight = gradients.BENCHES[bench]
    error, drawn = functools.partial(gradients.error, delta, weight), gradients.draw(delta, 1)
    # The solves of the differences stop a little short of their fixed points.
    np.testing.assert_allclose(jax.grad(error)(np.zeros(4), drawn), gradients.differences(error, drawn), rtol=0.1)


def test_a_solve_with_no_converged_answer_refuses_its_gradient():
    problem = pj.simulate.measure(jax.random.key(0), pj.simulate.image("camera", 8))[0]

    def residual(gain):
        return pj.solve(dataclasses.replace(problem, magnitudes=gain * problem.magnitudes), "aer", judge=False).residual

    with pytest.raises(ValueError, match=r"no gradient, since only the default method.*steps="):
        jax.eval_shape(jax.grad(residual), 1.0)
