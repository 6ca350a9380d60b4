"""What `solve` promises, whatever the method."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import SHAPE, compilations, error, rebuilt, scene

import pumjax as pj


@pytest.mark.parametrize("method", ["joint", "drer", "aer"])
def test_result_is_allowed_and_honest(method):
    problem, _ = scene()
    result = pj.solve(problem, method)
    assert result.object.shape == result.mask.shape == SHAPE and result.object.dtype == np.complex64
    assert (result.object.real >= 0).all() and not result.object.imag.any()
    assert abs(np.angle(result.mask / problem.mask[0])).max() <= 0.3 * np.pi + 1e-5
    assert result.residual == pytest.approx(float(pj.relative_residual(problem, result.object, result.mask)), abs=1e-6)
    assert (result.history[result.iterations - 1 :] == result.history[-1]).all() and (result.history > 0).all()


@pytest.mark.slow
def test_drer_recovers_where_aer_stalls_and_the_mask_update_matters():
    errors = []
    for seed in range(5):
        problem, truth = scene(seed=seed)
        runs = (pj.solve(problem, "drer"), pj.solve(problem, "aer"), pj.solve(problem, "drer", update_mask=False))
        errors.append([error(result, truth) for result in runs])
        np.testing.assert_array_equal(runs[2].mask, problem.mask[0])
    drer, aer, frozen = np.median(errors, axis=0)
    assert drer < 0.03 and aer > 0.25 and frozen > 0.3


@pytest.mark.parametrize("method", ["joint", "drer"])
def test_new_values_compile_nothing(method):
    first, second = scene()[0], scene(seed=1, delta=0.1)[0]
    keys = jax.random.key(0), jax.random.key(1)
    pj.solve(rebuilt(first), method, key=keys[0])
    pj.solve(rebuilt(first, delta=0), method, key=keys[0])  # It must fail, and so compiles the stages of a restart.
    with compilations() as seen:
        pj.solve(rebuilt(second, delta=0.2), method, key=keys[1], tol=1e-2, update_mask=False)
        pj.solve(rebuilt(second, delta=0), method, key=keys[1], tol=0)
        assert not seen
        jax.jit(lambda x: x + 1)(np.ones(3))
        assert seen


@pytest.mark.parametrize("method", ["joint", "drer"])
@pytest.mark.parametrize("factor", [1e-15, 1e15])
def test_scaling_the_data_scales_the_answer(method, factor):
    problem, _ = scene()
    plain = pj.solve(problem, method)
    scaled = pj.solve(rebuilt(problem, y=np.asarray(problem.magnitudes[0]) * factor), method)
    assert pj.relative_error(scaled.object / factor, plain.object) < (1e-4 if method == "joint" else 1e-2)


def test_tol_stops_at_the_first_step_below_it():
    result = pj.solve(scene()[0], tol=1e-2)
    assert result.status == pj.Status.CONVERGED and result.residual <= 1e-2
    assert (result.history[: result.iterations - 1] > 1e-2).all()


@pytest.mark.slow
def test_a_first_solve_compiles_few_programs_and_a_new_limit_none():
    problem = pj.simulate.measure(jax.random.key(0), pj.simulate.image("camera", (13, 17)), delta=0.2, noise=0.01)[0]
    with compilations() as seen:
        assert pj.solve(problem).verdict == pj.Verdict.GOOD
    assert len(seen) <= 10
    with compilations() as seen:
        assert [int(pj.solve(problem, max_steps=limit).iterations) for limit in (1, 7, 33)] == [1, 7, 33]
    assert not seen


def test_the_loop_stops_computing_once_done():
    calls = []

    @jax.tree_util.register_static
    @dataclasses.dataclass(frozen=True)
    class Counted(pj.AER):
        def step(self, *args):
            jax.debug.callback(lambda: calls.append(1))
            return super().step(*args)

    result = jax.block_until_ready(pj.solve(scene()[0], Counted(change=0.02)))
    jax.effects_barrier()
    assert len(calls) == result.iterations < 100


def test_statuses():
    problem, _ = scene()
    assert pj.solve(problem, pj.AER()).status in (pj.Status.OUT_OF_STEPS, pj.Status.STALLED)
    assert pj.solve(problem, update_mask=False).status == pj.Status.STALLED
    short = pj.solve(problem, "aer", max_steps=7)
    assert (short.status, short.iterations) == (pj.Status.OUT_OF_STEPS, 7)
    broken = pj.solve(dataclasses.replace(problem, magnitudes=problem.magnitudes.at[0, 3, 3].set(np.nan)))
    assert (broken.status, broken.verdict, broken.iterations) == (pj.Status.NON_FINITE, pj.Verdict.FAILED, 1)


def test_callback_watches_and_a_stopped_run_continues():
    problem, truth = scene()
    seen = []
    watched = pj.solve(problem, callback=lambda *report: seen.append(report))
    np.testing.assert_array_equal(watched.object, pj.solve(problem).object)
    assert seen[-1] == (watched.iterations, watched.history[-1])
    assert pj.solve(problem, callback=lambda *_: True).status == pj.Status.UNFINISHED
    rough = pj.solve(problem, tol=1e-3)
    continued = pj.solve(problem, start=rough)
    assert continued.history[0] < 2e-3 and error(continued, truth) < 1e-4


@pytest.mark.slow
def test_starts_report_their_residuals_and_agreement():
    problem, truth = scene()
    result = pj.solve(problem, starts=3)
    assert result.residual == result.start_residuals.min() and len(set(result.start_residuals.tolist())) == 3
    assert result.disagreement < 1e-3 and error(result, truth) < 1e-4
    assert "best two of 3 starts" in result.summary()
    assert pj.solve(problem, starts=3, update_mask=False).disagreement > 0.05


@pytest.mark.slow
def test_jit_and_vmap_over_data_masks_and_keys():
    problems, truths = zip(*(scene(seed=seed) for seed in range(3)), strict=True)

    def run(y, mask, key):
        return pj.solve(
            pj.Problem.from_magnitudes(y, mask, origin="corner", delta=0.3, constraint=pj.NonNegative()), key=key
        )

    y, masks = np.concatenate([p.magnitudes for p in problems]), np.concatenate([p.mask for p in problems])
    results = jax.jit(jax.vmap(run))(y, masks, jax.random.split(jax.random.key(0), 3))
    assert max(pj.relative_error(f, truth.object) for f, truth in zip(results.object, truths, strict=True)) < 1e-4
    with pytest.raises(ValueError, match="batch"):
        results.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hio"}, "method is 'hio'.*'joint'"),
        ({"starts": 0}, "starts is 0"),
        ({"tol": -1}, "tol holds -1"),
        ({"key": 3}, r"jax.random.key\(seed\)"),
        ({"steps": 5, "max_steps": 5}, "both set"),
        ({"holdout": 3}, "holdout holds 3"),
        ({"start": np.ones((3, 3))}, "start has shape"),
        ({"start": np.full(SHAPE, np.nan)}, "start holds NaN"),
        ({"steps": 5, "callback": print}, "callback and checkpoint run on the host"),
        ({"method": pj.Joint(schedule=[])}, "schedule is"),
        ({"method": pj.Joint(schedule=[pj.Stage(10, 1.5)])}, "beta holds 1.5"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        pj.solve(scene()[0], **options)
