"""The propagators against their adjoints, closed forms and plain NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpy_bench as bench
import pytest
from helpers import normal, phases
from scipy import special

import pumjax as pj
from pumjax.model.optics import separable
from pumjax.model.optics.fft import FFT

LIGHT, PIXEL = 633e-9, 8e-6
N, M = (12, 15), (31, 28)


def far(period, detector_pixel=5e-6, pixel=PIXEL, **options):
    return pj.FarField(LIGHT, period * pixel * detector_pixel / LIGHT, pixel, detector_pixel, **options)


def built(optics, shape, pattern, patterns=1):
    return optics.checked((patterns, *shape), jax.dtypes.canonicalize_dtype(float)), shape, pattern


def light(optics, wave, pattern):
    """The centred intensity that the model predicts."""
    checked, *shapes = built(optics, wave.shape, pattern)

    @jax.jit
    def run(optics, wave):
        propagator = optics.propagator(*shapes)
        return propagator.power(propagator.forward(wave[None]))[0]

    return np.asarray(run(checked, wave + 0j))


def distance(first, second):
    return np.linalg.norm(np.sqrt(first) - np.sqrt(second)) / np.linalg.norm(np.sqrt(second))


def places(count, pitch):
    return (np.arange(count) - (count - 1) / 2) * pitch


@pytest.mark.parametrize(
    "optics",
    [
        FFT(),
        far(27.3),
        far(40.6, 50e-6, pixelated=True, lens=False),
        pj.NearField(LIGHT, [1e-3, 3e-3], PIXEL, pixelated=True),
        pj.NearField(LIGHT, [-1e-3, 0], PIXEL, (3.45e-6, 19e-6)),
    ],
)
def test_adjoint_and_pull_back(optics, x64):
    checked, *shapes = built(optics, N, M, 2)

    @jax.jit
    def run(optics, x, key):
        propagator = optics.propagator(*shapes)
        field = propagator.forward(x)
        y = jax.random.normal(key, field.shape, field.dtype)
        top = jax.lax.fori_loop(0, 30, lambda _, v: propagator.pull_back(propagator.forward(v / jnp.linalg.norm(v))), x)
        return jnp.vdot(y, field), jnp.vdot(propagator.adjoint(y), x), jnp.linalg.norm(top)

    outward, inward, largest = run(checked, normal(np.random.default_rng(0), 2, *N), jax.random.key(0))
    assert complex(outward) == pytest.approx(complex(inward), rel=1e-10)
    assert 0.9 < largest < 1.02


@pytest.mark.parametrize(
    "optics",
    [far(20.6, 50e-6, pixelated=True, lens=False), pj.NearField(LIGHT, [1e-3, 3e-3], PIXEL, 3.45e-6, pixelated=True)],
)
@pytest.mark.slow
def test_large_frames_get_the_same_map_from_chirp_z_transforms(optics, monkeypatch):
    rng, found = np.random.default_rng(0), []
    (checked, *shapes), x, weights = built(optics, N, M, 2), normal(rng, 2, *N), rng.random((2, 1, *M))
    for size, kind in ((np.inf, "Matrices"), (0, "Chirps")):
        monkeypatch.setattr(separable, "_MATRIX_SIZE", size)

        def run(optics, x, kind=kind):
            propagator = optics.propagator(*shapes)
            assert kind in str(jax.tree.structure(propagator))
            return propagator.power(field := propagator.forward(x)), propagator.pull_back(field * weights)

        found.append(jax.jit(run)(checked, x))
    for first, second in zip(*found, strict=True):
        assert np.linalg.norm(first - second) < 2e-3 * np.linalg.norm(first)


def test_a_whole_period_is_the_plain_fft():
    wave = normal(np.random.default_rng(1), *N)
    expected = np.fft.fftshift(abs(np.fft.fft2(wave, M, norm="ortho")) ** 2)
    optics = pj.FarField(LIGHT, 0.1, PIXEL, LIGHT * 0.1 / PIXEL / np.array(M))
    assert distance(light(optics, wave, M), expected) < 1e-5


def test_far_field_of_a_pixelated_slit_is_a_sinc_summed_over_detector_pixels():
    period, pattern = 47.3, (120, 61)
    profiles = [
        (np.sinc(n * (places(m * 50, 1 / 50) + (m - 1) / 2 - m // 2) / period) ** 2).reshape(m, 50).mean(1)
        * n**2
        / period
        for n, m in zip(N, pattern, strict=True)
    ]
    np.testing.assert_allclose(
        light(far(period, pixelated=True), np.ones(N), pattern), np.outer(*profiles), rtol=2e-3, atol=1e-3
    )


def test_far_field_of_a_disc_is_the_airy_pattern():
    u = (np.arange(61) - 30) / 400.7
    disc = bench.binned(np.hypot(*np.meshgrid(*[places(64 * 8, 1 / 8)] * 2)) < 25, 8)
    argument = 2 * np.pi * 25 * np.maximum(np.hypot(u[:, None], u[None]), 1e-9)
    airy = (np.pi * 25**2 * 2 * special.j1(argument) / argument / 400.7) ** 2
    assert distance(light(far(400.7), disc, (61, 61)), airy) < 3e-3


@pytest.mark.parametrize(
    ("optics", "pitch", "shift"),
    [
        (pj.NearField(LIGHT, 8e-3, PIXEL), PIXEL, 0),
        (pj.NearField(LIGHT, 0.3, PIXEL), PIXEL, 0),  # Most light misses the detector, and none may wrap around.
        (pj.NearField(LIGHT, 8e-3, PIXEL, 3.45e-6), 3.45e-6, 0),
        (pj.FarField(LIGHT, 8e-3, PIXEL, 3.45e-6, lens=False), 3.45e-6, 0.5),
    ],
)
def test_a_tilted_gaussian_beam_spreads_and_walks(optics, pitch, shift):
    waist, sine, z = 30e-6, 2e-3, optics.distance
    y, x = places(40, PIXEL)[:, None], places(36, PIXEL)[None]
    wave = np.exp(-(x**2 + y**2) / waist**2 + 2j * np.pi * sine * x / LIGHT)
    width = waist * np.hypot(1, z * LIGHT / (np.pi * waist**2))
    y, x = places(50, pitch)[:, None] - shift * pitch, places(64, pitch)[None] - shift * pitch - sine * z
    expected = (waist / width * pitch / PIXEL) ** 2 * np.exp(-2 * (x**2 + y**2) / width**2)
    assert distance(light(optics, wave, (50, 64)), expected) < 5e-3


def test_a_grating_repeats_at_the_talbot_distance_and_shifts_at_half_of_it():
    period = 8
    x = np.arange(256)
    edge = np.minimum(np.minimum(x, x[::-1]) / 32, 1)
    window = np.sin(np.pi / 2 * edge) ** 2
    wave = np.outer(window, window * (1 + 0.8 * np.cos(2 * np.pi * x / period)))
    talbot = 2 * (period * PIXEL) ** 2 / LIGHT
    middle = (slice(112, 144),) * 2
    assert distance(light(pj.NearField(LIGHT, talbot, PIXEL), wave, (32, 32)), wave[middle] ** 2) < 2e-3
    shifted = np.roll(wave, period // 2, 1)[middle] ** 2
    assert distance(light(pj.NearField(LIGHT, talbot / 2, PIXEL), wave, (32, 32)), shifted) < 2e-3


@pytest.mark.parametrize("detector_pixel", [PIXEL, 3.45e-6, 13e-6])
def test_a_pixelated_near_field_agrees_with_a_fine_grid(detector_pixel):
    wave, lengths = phases(np.random.default_rng(2), *N), (LIGHT, 4e-3, PIXEL, detector_pixel)
    expected = bench.near_field(bench.finer(wave, 6), *lengths, M, fine=6)
    assert (
        distance(light(pj.NearField(*lengths, pixelated=True), wave, M), expected) < 0.02
    )  # The grid is not exact either.


def test_steep_rays_follow_the_exact_transfer_function():
    wave, lengths = phases(np.random.default_rng(3), *N), (500e-9, 10e-6, 0.6e-6, 0.6e-6)
    k = np.fft.fftfreq(1024, lengths[2])
    transfer = np.exp(2j * np.pi * lengths[1] * np.sqrt(lengths[0] ** -2 - k[:, None] ** 2 - k[None] ** 2))
    field = np.roll(np.fft.ifft2(np.fft.fft2(wave, (1024, 1024)) * transfer), (9, 8), (0, 1))[:30, :31]
    assert distance(light(pj.NearField(*lengths), wave, (30, 31)), abs(field) ** 2) < 3e-3


@pytest.mark.parametrize("optics", [far(40.6, pixelated=True), pj.NearField(LIGHT, 2e-3, PIXEL)])
@pytest.mark.slow
def test_gradients_reach_the_lengths(optics, x64):
    rng = np.random.default_rng(4)
    y, mask, f = rng.random(M), phases(rng, *N), rng.random(N)

    @jax.jit
    @jax.value_and_grad
    def residual(stretch):
        moved = dataclasses.replace(optics, distance=optics.distance * stretch)
        problem = pj.Problem.from_magnitudes(y, mask, origin="center", optics=moved)
        return pj.relative_residual(problem, f)

    difference = (residual(1 + 1e-6)[0] - residual(1 - 1e-6)[0]) / 2e-6
    assert abs(difference) > 0.01 and float(residual(1.0)[1]) == pytest.approx(float(difference), rel=5e-3)
