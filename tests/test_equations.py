"""The public steps against a literal NumPy reading of the paper, and the projectors against brute force."""

import numpy as np
import pytest
from helpers import CLASSES, magnitudes, normal, phases
from numpy_paper import Paper

import pumjax as pj

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::pumjax.UniquenessWarning")]
N, M = (5, 6), (11, 12)


def case(kind, patterns, seed=0, shape=N, pattern=M):
    rng = np.random.default_rng(seed)
    estimate = phases(rng, patterns, *shape)
    y = magnitudes(estimate * normal(rng, *shape), pattern)
    options = {"origin": "corner", "constraint": CLASSES[kind], "ndim": len(shape)}
    problem = pj.Problem.from_magnitudes(y, estimate, delta=[0.3, 0][:patterns], **options)
    masks = np.concatenate([estimate[:1] * phases(rng, 1, *shape, spread=0.3), estimate[1:]])
    return problem, Paper(y, estimate, 0.3, kind), normal(rng, *pattern), masks


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "patterns", "shapes"),
    [
        ("nonnegative", 1, (N, M)),
        ("real", 1, ((3, 4, 2), (7, 8, 5))),
        ("sector", 2, (N, M)),
        ("unconstrained", 2, (N, M)),
        ("nonnegative", 2, (N, M)),
    ],
)
def test_steps_match_the_paper(kind, patterns, shapes):
    problem, paper, f, masks = case(kind, patterns, 0, *shapes)
    close(pj.project_object(problem, f), paper.project_object(f))
    close(pj.fit_intensities(problem, f, masks), paper.fit_intensities(f, masks[0]))
    close(pj.relative_residual(problem, f, masks), paper.residual(f, masks[0]))
    rule = pj.clip_mask if problem.constraint.rays else pj.reset_mask
    close(rule(problem, pj.fit_mask(problem, f, masks))[0], paper.update_mask(f, masks[0]))
    for ours, theirs in ((pj.aer_step, paper.aer), (pj.drer_step, paper.drer)):
        (g, mask), (expected, expected_mask) = ours(problem, f, masks), theirs(f, masks[0])
        close(g, expected if ours is pj.drer_step else expected[paper.inside])
        close(mask, [expected_mask, *masks[1:]])


@pytest.mark.parametrize(("kind", "patterns"), [("nonnegative", 1), ("sector", 2)])
@pytest.mark.slow
def test_drer_hands_over_and_stops_where_the_paper_does(kind, patterns):
    rng = np.random.default_rng(1)
    estimate, truth = phases(rng, patterns, 12, 12), np.abs(normal(rng, 12, 12))
    y = magnitudes(
        estimate * np.concatenate([phases(rng, 1, 12, 12, spread=0.05), np.ones((patterns - 1, 12, 12))]) * truth,
        (24, 24),
    )
    problem = pj.Problem.from_magnitudes(
        y, estimate, origin="corner", delta=[0.05, 0][:patterns], constraint=CLASSES[kind]
    )
    start = truth + 0.2 * rng.random((12, 12))
    expected, history = Paper(y, estimate, 0.05, kind).solve(start)
    result = pj.solve(problem, "drer", start=start)
    assert result.iterations == len(history)
    np.testing.assert_allclose(result.history[: len(history)], history, atol=1e-6)
    np.testing.assert_allclose(result.object, expected, atol=1e-5)
    assert result.object.dtype == np.complex128


@pytest.mark.parametrize("factor", [1, 0.999, 0.3, 40])
@pytest.mark.slow
def test_the_presets_follow_the_public_steps_at_any_scale(factor):
    rng = np.random.default_rng(1)
    estimate, truth = phases(rng, 1, 12, 12), np.abs(normal(rng, 12, 12))
    y, start = (
        magnitudes(estimate * phases(rng, 1, 12, 12, spread=0.05) * truth, (24, 24)),
        truth + rng.random((12, 12)),
    )
    options = {"origin": "corner", "delta": [0.05], "constraint": pj.NonNegative()}
    problem = pj.Problem.from_magnitudes(factor * y, factor * estimate, **options)
    f, mask, steps = np.pad(start, (0, 12)), problem.mask, 0
    for step, least in ((pj.drer_step, 1e-2), (pj.aer_step, 5e-4)):
        for _ in range(500):
            old, (f, mask), steps = f, step(problem, f, mask), steps + 1
            f = np.pad(f, (0, 24 - len(f)))
            if np.linalg.norm(f - old) < least * np.linalg.norm(old):
                break
        f = pj.project_object(problem, f)
    result = pj.solve(problem, "drer", start=start)
    assert result.iterations == steps == len(Paper(y, estimate, 0.05, "nonnegative").solve(start)[1])
    np.testing.assert_allclose(result.object, f[:12, :12], atol=1e-5)


def test_aer_alone_stops_where_the_paper_does():
    rng = np.random.default_rng(2)
    estimate, truth = phases(rng, 1, 12, 12), np.abs(normal(rng, 12, 12))
    y, start = (
        magnitudes(estimate * phases(rng, 1, 12, 12, spread=0.05) * truth, (24, 24)),
        truth + rng.random((12, 12)),
    )
    expected, history = Paper(y, estimate, 0.05, "nonnegative").solve(start, drer=False)
    problem = pj.Problem.from_magnitudes(y, estimate, origin="corner", delta=[0.05], constraint=pj.NonNegative())
    result = pj.solve(problem, "aer", start=start)
    assert result.iterations == len(history) < 500
    np.testing.assert_allclose(result.object, expected, atol=1e-8)


def test_joint_step_is_raar():
    problem, paper, _, _ = case("nonnegative", 1)
    x = normal(np.random.default_rng(2), 1, *M)
    p = paper.y * np.exp(1j * np.angle(x))
    w = np.fft.ifft2(2 * p - x, norm="ortho")[:, :5, :6] / paper.estimate
    turn = np.exp(1j * np.clip(np.angle(w), -0.3 * np.pi, 0.3 * np.pi))
    f = np.maximum((w / turn).real, 0)
    a = np.fft.fft2(paper.estimate * turn * f, M, norm="ortho")
    for actual, expected in zip(
        pj.joint_step(problem, x, 0.9), (0.9 * (x + a - p) + 0.1 * p, f[0], paper.estimate * turn), strict=True
    ):
        close(actual, expected)


def test_more_than_two_patterns_are_averaged():
    rng = np.random.default_rng(3)
    masks, y, f = normal(rng, 3, *N), rng.random((3, *M)), normal(rng, *N)
    waves = np.fft.ifft2(y * np.exp(1j * np.angle(np.fft.fft2(masks * f, M))), norm="ortho")[:, :5, :6]
    fitted = pj.fit_intensities(pj.Problem.from_magnitudes(y, masks, origin="corner"), f, masks)
    close(fitted[:5, :6], (waves * masks.conj()).sum(0) / (abs(masks) ** 2).sum(0))


def test_aer_never_raises_the_residual():
    for seed in range(10):
        problem, _, f, mask = case("nonnegative", 1, seed)
        f, residuals = pj.project_object(problem, f)[:5, :6], []
        for _ in range(30):
            residuals.append(float(pj.relative_residual(problem, f, mask)))
            f, mask = pj.aer_step(problem, f, mask)
        assert (np.diff(residuals) < 1e-12).all()


@pytest.mark.parametrize(
    ("constraint", "angles"),
    [
        (pj.NonNegative(), [0]),
        (pj.Real(), [0, np.pi]),
        (pj.Sector(0.3, 1.1), np.linspace(0.3, 1.1, 2000)),
        (pj.Sector(2.5, -2.5), np.linspace(2.5, 2 * np.pi - 2.5, 2000)),
        (pj.Sector(-2, 2.5), np.linspace(-2, 2.5, 2000)),
        (pj.Sector(1, 1), [1]),
        (pj.Sector(0, 2 * np.pi), np.linspace(0, 2 * np.pi, 4000)),
        (pj.PhaseOnly(), np.linspace(0, 2 * np.pi, 4000)),
    ],
)
def test_constraints_give_the_nearest_point(constraint, angles):
    z, rays = normal(np.random.default_rng(4), 200), np.exp(1j * np.array(angles))
    lengths = 1 if isinstance(constraint, pj.PhaseOnly) else np.maximum((z[:, None] * rays.conj()).real, 0)
    candidates = np.broadcast_to(lengths * rays, (200, len(rays)))
    projected = constraint.project(z)
    np.testing.assert_allclose(projected, candidates[range(200), abs(candidates - z[:, None]).argmin(1)], atol=6e-3)
    close(constraint.project(projected), projected)


def test_mask_rules_with_a_bound_for_each_pixel():
    rng = np.random.default_rng(5)
    estimate, mask, delta = normal(rng, *N), normal(rng, *N), rng.choice([0, 1e-3, 0.2, 0.5, 0.9, 1], N)
    problem = pj.Problem.from_magnitudes(np.ones(M), estimate, origin="corner", delta=delta)
    arc = estimate * np.exp(1j * np.pi * delta * np.linspace(-1, 1, 4001)[:, None, None])
    nearest = np.take_along_axis(arc, abs(arc - mask).argmin(0)[None], 0)[0]
    clipped, reset = pj.clip_mask(problem, mask), pj.reset_mask(problem, mask)
    np.testing.assert_allclose(clipped, nearest, atol=3e-3)
    close(reset, np.where(abs(np.angle(mask / estimate)) <= np.pi * delta, clipped, estimate))
    close(pj.clip_mask(problem, clipped), clipped)
    close(pj.reset_mask(problem, clipped), clipped)


def test_data_projection_is_nearest_and_leaves_unmeasured_pixels_free():
    rng = np.random.default_rng(6)
    y, valid, field = rng.random(M), rng.random(M) < 0.8, normal(rng, *M)
    field[0, :4] = 0
    problem = pj.Problem.from_magnitudes(np.where(valid, y, np.nan), phases(rng, *N), origin="corner", valid=valid)
    projected = pj.project_magnitudes(problem, field)
    close(abs(projected - field), np.where(valid, abs(abs(field) - y), 0))
    close(abs(projected)[valid], y[valid])
    close(pj.project_magnitudes(problem, projected), projected)


@pytest.mark.parametrize(
    ("constraint", "delta"),
    [
        (pj.NonNegative(), [0.3]),
        (pj.NonNegative(), [0.7, 0.2]),
        (pj.Real(), [0.2, 0.4]),
        (pj.Unconstrained(), [0.4, 0]),
        (pj.Unconstrained(), [0, 0]),
        (pj.PhaseOnly(), [0, 0.4]),
        (pj.Sector(0, np.pi / 2), [0.3]),
        (pj.Sector(2, -0.5), [0.1]),
    ],
)
def test_joint_projection_equals_brute_force(constraint, delta):
    rng, count = np.random.default_rng(7), len(delta)
    estimate, waves, support = normal(rng, count, *N), normal(rng, count, *N), rng.random(N) < 0.9
    problem = pj.Problem.from_magnitudes(
        np.ones((count, *M)), estimate, origin="corner", delta=delta, constraint=constraint, support=support
    )
    f, mask = pj.project_exit_waves(problem, waves)
    turns = np.stack(np.meshgrid(*(np.exp(1j * np.pi * d * np.linspace(-1, 1, 121)) for d in delta)), -1)
    masks = turns.reshape(-1, count, 1, 1) * estimate
    objects = np.asarray(constraint.project((waves * masks.conj()).sum(1) / (abs(estimate) ** 2).sum(0))) * support
    searched = (abs(waves - masks * objects[:, None]) ** 2).sum(1).min(0)
    reached = (abs(waves - np.asarray(mask) * np.asarray(f)) ** 2).sum(0)
    assert (reached <= searched + 1e-9).all()
    np.testing.assert_allclose(reached, searched, atol=5e-3)
    close(pj.project_object(problem, f), f)
    close(pj.clip_mask(problem, mask), mask)
