"""The soft mask law, the object prior and read noise."""

import benches
import jax
import numpy as np
import numpy_bench as bench
import pytest
from helpers import SHAPE, error, normal, rebuilt, scene
from scipy import fft, stats

import pumjax as pj

PICTURE = pj.simulate.image("camera", SHAPE)
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("law", "size"), [("even", 0), ("even", 0.5), ("gaussian", 0.25), ("heavy", 0.2), ("smooth", 0.2), ("dead", 0.2)]
)
@pytest.mark.slow
def test_auto_bears_any_law_and_reports_its_spread(law, size):
    runs = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        errors = bench.mask_errors(rng, SHAPE, law, size)
        result = pj.solve(benches.ideal(rng, PICTURE, errors, "auto"))
        spread = np.sqrt(np.cov(errors.ravel(), aweights=PICTURE.ravel() ** 2))
        runs.append((error(result, PICTURE), abs(result.mask_spread - spread)))
    assert (np.median(runs, axis=0) < (0.025, 0.02)).all()


@pytest.mark.slow
def test_auto_is_exact_on_exact_data_and_its_mask_serves_as_known():
    problem, truth = scene(errors="gaussian", delta=0.2)
    result = pj.solve(rebuilt(problem, y=np.asarray(problem.magnitudes), mask=np.asarray(problem.mask), delta="auto"))
    assert error(result, truth) < 1e-3 and "Mask error: 0.2" in result.summary().replace("0.19", "0.2")
    assert error(pj.solve(rebuilt(problem, mask=np.asarray(result.mask[0]), delta=0)), truth) < 1e-3
    assert "delta='auto'" in pj.solve(rebuilt(problem, delta=0.1)).summary()


@pytest.mark.slow
def test_auto_for_one_of_two_patterns():
    problem, truth = scene("unconstrained", errors="gaussian", delta=0.2)
    result = pj.solve(problem)
    assert problem.soft.ravel().tolist() == [True, False] and error(result, truth) < 1e-3
    np.testing.assert_allclose(result.mask[1], 1, atol=1e-6)


def test_smooth_is_a_sliding_cosine_threshold():
    f, sigma = normal(np.random.default_rng(0), 6, 7).astype(np.complex64), 0.8
    padded = np.pad(f, 3, mode="symmetric")
    total, weights = np.zeros_like(padded), np.zeros(padded.shape)
    for row, column in np.ndindex(9, 10):
        block = (slice(row, row + 4), slice(column, column + 4))
        cosines = fft.dctn(padded[block], norm="ortho")
        keep = abs(cosines) ** 4 / (abs(cosines) ** 4 + (1.5 * sigma) ** 4)
        keep[0, 0] = 1
        total[block] += fft.idctn(keep * cosines, norm="ortho") / np.sum(keep**2)
        weights[block] += 1 / np.sum(keep**2)
    denoised = jax.jit(pj.Smooth().denoise)(f, np.float32(sigma))
    np.testing.assert_allclose(denoised, (total / weights)[3:-3, 3:-3], atol=1e-5)


@pytest.mark.slow
def test_the_prior_lowers_the_noise_and_backs_off_on_a_rough_object():
    rough, ratios, weights = np.random.default_rng(0).random(SHAPE, np.float32), [], []
    for picture in (np.float32(abs(bench.smooth_object(np.random.default_rng(1), 32)))[:27], rough):
        options = {"delta": 0.3, "noise": 0.1, "pattern_shape": (55, 64)}
        plain, smooth = (
            pj.solve(pj.simulate.measure(KEY, picture, prior=p, **options)[0]) for p in (None, pj.Smooth())
        )
        ratios.append(error(smooth, picture) / error(plain, picture))
        weights.append(float(smooth.prior_weight))
    assert ratios[0] < 0.9 and ratios[1] < 1.1 and weights[0] > 1 > weights[1]
    for seed in range(1, 20):  # The strongest weight throws some of these out of their basin.
        rough = np.random.default_rng(seed).random(SHAPE, np.float32)
        result = pj.solve(pj.simulate.measure(jax.random.key(seed), rough, prior=pj.Smooth(), **options)[0])
        assert error(result, rough) < 0.11
    assert plain.prior_weight is None and "Prior: " in smooth.summary() and "Prior" not in plain.summary()


@pytest.mark.slow
def test_one_pattern_determines_a_smooth_complex_object_but_not_a_rough_one():
    rng, exact = np.random.default_rng(0), np.zeros((48, 48))
    smooth, rough = bench.smooth_object(rng, 48), normal(rng, 48, 48)
    good, bad = (pj.solve(benches.ideal(rng, truth, exact, 0, prior=pj.Smooth())) for truth in (smooth, rough))
    assert error(good, smooth) < 0.03 and good.verdict == pj.Verdict.GOOD != bad.verdict


def test_a_smooth_mask_leaves_one_pattern_ambiguous_even_with_the_prior():
    mask = np.exp(0.01j * np.arange(16)[:, None] ** 2 * np.ones(16))
    with pytest.warns(pj.UniquenessWarning, match="twin"):
        pj.Problem.from_magnitudes(np.ones((32, 32)), mask, origin="corner", prior=pj.Smooth())


@pytest.mark.slow
@pytest.mark.thorough
def test_a_denoiser_of_ones_own_with_a_fixed_weight_in_a_volume():
    def flatten(f, sigma):
        return f + (f.mean() - f) * sigma**2 / (sigma**2 + 1e-3)

    picture = np.ones((8, 9, 10), np.float32)
    priors = (None, pj.Denoiser(flatten, weight=1.5), pj.Smooth())
    plain, own, smooth = (pj.solve(pj.simulate.measure(KEY, picture, noise=0.1, prior=p)[0]) for p in priors)
    assert own.prior_weight == 1.5 and max(error(own, picture), error(smooth, picture)) < 0.6 * error(plain, picture)


@pytest.mark.slow
def test_dark_pixels_full_of_read_noise_do_not_rule_the_fit():
    y, masks, truth = benches.dim(np.random.default_rng(0), 30, side=32)
    cut, weighted = (pj.Problem.from_intensities(x, masks, origin="corner") for x in (np.maximum(y, 0), y))
    assert cut.counts is None and weighted.counts.read_noise**2 == pytest.approx(30, rel=0.1)
    assert error(pj.solve(weighted), truth) < 0.9 * error(pj.solve(cut), truth)


@pytest.mark.slow
@pytest.mark.thorough
def test_all_of_it_under_vmap_and_grad(x64):
    rng = np.random.default_rng(0)
    truth, mask = rng.random((6, 6)), bench.phases(rng, (6, 6))
    y = abs(np.fft.fft2(mask * bench.phases(rng, (6, 6), 0.2) * truth, (12, 12), norm="ortho")) ** 2 - 0.01

    def loss(y):
        options = {"delta": "auto", "prior": pj.Smooth(), "constraint": pj.NonNegative()}
        result = pj.solve(pj.Problem.from_intensities(y, mask, origin="corner", **options), steps=50)
        return pj.relative_error(result.object, truth)

    direction = rng.normal(size=y.shape)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(
        np.stack([y + h * direction for h in (0, 1e-9, -1e-9)])
    )
    assert np.sum(slopes[0] * direction) == pytest.approx(float(values[1] - values[2]) / 2e-9, rel=1e-2)


@pytest.mark.slow
@pytest.mark.thorough
def test_they_are_axes_of_a_sweep():
    grid = {"errors": "gaussian", "delta": 0.2, "bound": ["auto", 0.2], "prior": "smooth", "dead": [0, 0.02]}
    errors = pj.sweep(PICTURE, grid, draws=2, progress=False).error.groupby("bound").max()
    assert errors["auto"] < 0.01 and errors[0.2] > 0.05


@pytest.mark.slow
def test_the_simulators_laws_have_their_size_and_shape():
    def errors(**options):
        estimate, truth = jax.jit(lambda: pj.simulate.draw_mask(KEY, (128, 128), delta=0.1, **options))()
        return np.angle(np.asarray(truth / estimate)) / np.pi

    gaussian, heavy, smooth = (errors(errors=law) for law in ("gaussian", "heavy", "smooth"))
    assert [x.std() for x in (gaussian, heavy, smooth)] == pytest.approx([0.1] * 3, rel=0.1)
    assert abs(stats.kurtosis(gaussian.ravel())) < 0.2 and stats.kurtosis(heavy.ravel()) > 3
    assert np.diff(smooth).std() < 0.01 and np.mean(abs(errors(dead=0.05)) > 0.101) == pytest.approx(0.045, abs=0.007)


@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({"delta": "automatic"}, "joint", "'auto' if no bound"),
        ({"delta": ["auto", 0]}, "joint", "delta has shape"),
        ({"prior": "smooth"}, "joint", r"pumjax.Smooth\(\)"),
        ({"prior": pj.Smooth(-1)}, "joint", "weight holds -1"),
        ({"prior": lambda f, sigma: f[1:]}, "joint", "denoiser's result has shape"),
        ({"prior": pj.Smooth()}, "aer", "cannot use a prior"),
        ({"delta": "auto"}, "drer", "need a hard bound"),
    ],
)
def test_what_cannot_work_is_refused(changes, method, message):
    with pytest.raises(ValueError, match=message):
        pj.solve(rebuilt(scene()[0], **changes), method)


@pytest.mark.slow
def test_from_the_command_line(cli):
    cli("simulate", "--size", 24, "--errors", "gaussian", "--delta", 0.2, "--photons", 1e4)
    status, out, _ = cli("reconstruct", "--config", "sample/setup.toml", "--prior", "smooth:2", "-o", "first.cxi")
    assert status == 0 and "delta auto" in out and "Prior: used with weight 2" in out and "Mask error" in out
    problem, _ = pj.io.Setup("sample/pattern.tif", "first.cxi", constraint=pj.NonNegative()).load()
    np.testing.assert_array_equal(problem.mask[0], pj.io.load_result("first.cxi").mask)
