"""A gap, a spectrum and modes, against their adjoints, closed forms and sums in plain NumPy."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import light_bench as bench
import numpy as np
import numpy_bench
import pytest
import series_bench
from helpers import compilations, normal, phases, some_thorough
from light_bench import PIXEL, WAVELENGTH, across

import pumjax as pj
from pumjax.io.spectra import read_bandwidth
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.modes import orthogonal
from pumjax.model.optics import spectrum
from pumjax.model.optics.angular_spectrum import free_space

pytestmark = pytest.mark.filterwarnings("ignore::pumjax.UniquenessWarning")
KEY, SIDE, GAP = jax.random.key(0), 12, 0.3e-3
SHIFTS = np.array([(0, 0), (1, 4), (4, 1), (3, 3), (2, 0)])
TABLE = np.column_stack([WAVELENGTH * np.array([0.97, 1.0, 1.04]), [1.0, 3.0, 2.0]])


def far(side=SIDE, **light):
    return pj.FarField(WAVELENGTH, bench.focal_length(2 * side), PIXEL, bench.DETECTOR_PIXEL, **light)


def blank(mask, optics, frames=(), **options):
    return pj.Problem.from_intensities(np.ones((*frames, 24, 24)), mask, origin="center", optics=optics, **options)


def predicted(problem, f, mask=None):
    return np.fft.fftshift(pj.predict_intensities(problem, f, mask), (-2, -1))


def far_light(wave, factor=1):
    return numpy_bench.far_field(wave, 24 * factor, (24, 24), fine=1)


def distance(first, second):
    return np.linalg.norm(np.sqrt(first) - np.sqrt(second)) / np.linalg.norm(np.sqrt(second))


def test_a_gaussian_beam_crosses_the_gap_as_its_closed_form_says():
    waist, gap = 3 * PIXEL, 4e-3
    near, wide = (np.sum((np.indices((n, n)) - (n - 1) / 2) ** 2, axis=0) * PIXEL**2 for n in (24, 40))
    q = 1 + 1j * gap * WAVELENGTH / (np.pi * waist**2)
    lengths = np.float32(WAVELENGTH), np.float32(gap), np.float32([PIXEL, PIXEL])
    found = jax.jit(lambda *x: free_space(*x, (24, 24), (40, 40)).forward(jnp.exp(-near / waist**2) + 0j))(*lengths)
    np.testing.assert_allclose(found, np.exp(-wide / waist**2 / q) / q, atol=1e-3)


@pytest.mark.parametrize(("mask_first", "side"), [(False, 12), (False, 20), (True, 16)])
def test_light_crosses_the_gap_from_beyond_the_edge_and_does_not_wrap_around(mask_first, side):
    rng, rim = np.random.default_rng(0), (side - SIDE) // 2
    mask, f, own = phases(rng, SIDE, SIDE), normal(rng, side, side), slice(rim, side - rim)
    problem = blank(mask, far(gap=GAP, mask_first=mask_first), support=np.ones(f.shape, bool))
    wave = f * across(np.pad(mask, rim), GAP) if mask_first else mask * across(f, GAP)[own, own]
    assert distance(predicted(problem, f), far_light(wave)) < 0.01


def test_a_table_of_wavelengths_adds_their_light_and_the_masks_phase_goes_as_their_inverse():
    rng = np.random.default_rng(0)
    relief, f = rng.uniform(0, 2 * np.pi, (SIDE, SIDE)), normal(rng, SIDE, SIDE)
    expected = sum(
        weight / 6 * far_light(np.exp(1j * relief * WAVELENGTH / own) * across(f, GAP, PIXEL, own), own / WAVELENGTH)
        for own, weight in TABLE
    )
    assert distance(predicted(blank(np.exp(1j * relief), far(gap=GAP, bandwidth=TABLE)), f), expected) < 0.01


@pytest.mark.parametrize("width", [0.03, pytest.param(0.1, marks=pytest.mark.slow)])
def test_the_chosen_lines_stand_for_a_gaussian_spectrum(width):
    rng = np.random.default_rng(0)
    relief, f = rng.uniform(0, 2 * np.pi, (SIDE, SIDE)), rng.random((SIDE, SIDE))
    factors = 1 + width * np.linspace(-2, 2, 81)
    weights = 0.5 ** ((2 * (factors - 1) / width) ** 2)
    expected = np.average([far_light(np.exp(1j * relief / x) * f, x) for x in factors], 0, weights)
    problem = blank(np.exp(1j * relief), far(bandwidth=width * WAVELENGTH))
    assert distance(predicted(problem, f), expected) < 0.1 * distance(far_light(np.exp(1j * relief) * f), expected)


def test_a_long_table_becomes_a_few_lines_with_its_moments(x64):
    rng = np.random.default_rng(0)
    table = np.column_stack([np.linspace(0.9, 1.2, 50), rng.random(50)])
    lines = jax.jit(functools.partial(spectrum.lines_of, count=4))(table, 1.0)
    for power in range(8):
        moment = np.average((table[:, 0] - 1) ** power, weights=table[:, 1])
        assert np.dot(lines.shares, (np.asarray(lines.wavelengths) - 1) ** power) == pytest.approx(moment, rel=1e-8)


def test_modes_add_their_light():
    rng = np.random.default_rng(0)
    modes, f = normal(rng, 3, SIDE, SIDE), normal(rng, SIDE + 4, SIDE + 4)
    expected = [sum(far_light(mode * f[y:, x:][:SIDE, :SIDE]) for mode in modes) for y, x in SHIFTS]
    assert distance(predicted(blank(modes, None, (5,), object_shifts=SHIFTS, modes=3), f), np.array(expected)) < 1e-5


def test_modes_come_out_orthogonal_and_ordered_with_the_same_coherence():
    mixed = normal(np.random.default_rng(0), 3, 5, 6)
    before, after = (np.reshape(x, (3, -1)) for x in (mixed, jax.jit(orthogonal)(mixed, mixed)))
    np.testing.assert_allclose(after @ after.conj().T, np.diag(np.linalg.svd(before)[1] ** 2), atol=1e-3)
    np.testing.assert_allclose(after.conj().T @ after, before.conj().T @ before, atol=1e-4)


@pytest.mark.parametrize(
    ("light", "options"),
    [
        ({"gap": GAP, "bandwidth": TABLE}, {"mask_shifts": SHIFTS}),
        ({"gap": GAP, "mask_first": True}, {"object_shifts": SHIFTS, "modes": 2}),
    ],
)
def test_each_part_has_its_adjoint(light, options):
    rng = np.random.default_rng(0)
    problem = blank(phases(rng, SIDE, SIDE), far(**light), (5,), **options)
    x = Estimate(normal(rng, *problem.object_shape), normal(rng, *problem.mask.shape))
    y = normal(rng, *jax.eval_shape(lambda: problem.bench.model().field(x)).shape)

    @jax.jit
    def maps(problem, x, y):
        model = problem.bench.model()
        coupling, waves = model.coupling, model.propagator.adjoint(y)
        return model.field(x), coupling.back_to_object(waves, x.mask), coupling.back_to_mask(waves, x.object)

    field, on_object, on_mask = maps(problem, x, y)
    np.testing.assert_allclose([np.vdot(x.object, on_object), np.vdot(x.mask, on_mask)], np.vdot(field, y), rtol=1e-3)


@pytest.mark.slow
def test_lengths_stay_traced_and_a_bench_without_them_has_none_of_the_parts():
    rng = np.random.default_rng(0)
    mask, f = phases(rng, SIDE, SIDE), rng.random((SIDE, SIDE))
    assert (plain := blank(mask, far()).bench.coupling).innermost is plain

    @jax.jit
    @jax.value_and_grad
    def brightness(lengths):
        optics = far(gap=GAP * lengths[0], bandwidth=20e-9 * lengths[1])
        return pj.predict_intensities(blank(mask, optics), f)[5:9, 5:9].sum()

    one = np.ones(2, np.float32)
    slopes = brightness(one)[1]
    with compilations() as seen:
        differences = [(brightness(one + step)[0], brightness(one - step)[0]) for step in 0.01 * np.diag(one)]
    assert not seen
    np.testing.assert_allclose(slopes, np.subtract(*np.transpose(differences)) / 0.02, rtol=0.03)


SHARING = [{}, {"mask_shifts": SHIFTS}, {"object_shifts": SHIFTS + 0.3 * np.eye(5, 2)}, {"series": True}]
LIGHT = [{"gap": GAP}, {"gap": GAP, "mask_first": True, "bandwidth": 10e-9}, {"bandwidth": TABLE}]


@pytest.mark.slow
@pytest.mark.parametrize("seed", some_thorough(range(4), 2))
@pytest.mark.thorough
def test_gap_and_spectrum_join_the_other_parts(seed):
    rng, sharing, light = np.random.default_rng(seed), SHARING[seed % len(SHARING)], LIGHT[seed % len(LIGHT)]
    optics = far(**light) if rng.random() < 0.5 else pj.NearField(WAVELENGTH, 1e-3, PIXEL, **light)
    picture = 0.3 + rng.random((3,) * ("series" in sharing) + (SIDE, SIDE))
    unknowns = {"prior": [None, pj.Smooth(1)][rng.integers(2)], "empty": bool(rng.integers(2)), "delta": 0.05}
    problem, truth = pj.simulate.measure(KEY, picture, optics=optics, **unknowns, **sharing)
    assert pj.relative_residual(problem, *truth) < 2e-3  # Empty frames give the gain only as well as this.
    start = truth.object * 0.9 + 0.05 + 0.1 * rng.random(picture.shape)

    def run(problem):
        return pj.solve(problem, start=start, max_steps=30)

    eager = run(problem)
    assert eager.residual < 0.5 * pj.relative_residual(problem, start)
    if len(light) > 2:  # Both parts at once.
        assert pj.relative_error(jax.jit(run)(problem).object, eager.object) < 1e-3


def error(result, truth):
    return series_bench.error(result.object, truth, False)


def stated(scene, optics, **options):
    options = {"origin": "center", "support": scene.support, "constraint": pj.NonNegative(), **options}
    return pj.Problem.from_intensities(scene.frames, scene.design, optics=optics, **options)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_picture_is_found_across_a_gap_that_is_stated_or_calibrated():
    scene = bench.gap_in_far_field(np.random.default_rng(0), "nonnegative", 0.5e-3, 0.1, side=20, plate=32)
    right, wrong = (stated(scene, far(32, gap=gap), delta=0.1) for gap in (0.5e-3, 0.65e-3))
    assert error(pj.solve(right), scene.truth) < 0.04 < error(pj.solve(wrong), scene.truth)
    result = pj.calibrate(wrong, fit="gap")
    assert error(result, scene.truth) < 0.04 and 1.3 * result.instrument.gap == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_width_is_found_and_told_from_blur():
    scene = bench.broadband(np.random.default_rng(0), 0.04, delta=0, side=24)
    result = pj.calibrate(stated(scene, far(24, bandwidth=0.033 * WAVELENGTH)), fit=["bandwidth", "blur"])
    assert 0.033 * result.instrument.bandwidth == pytest.approx(0.04, rel=0.05) and not result.instrument.blur
    assert error(result, scene.truth) < 0.03 and result.verdict == pj.Verdict.GOOD


@pytest.mark.slow
def test_a_scans_modes_are_found_stored_and_drawn(tmp_path):
    scan = bench.beam_scan(np.random.default_rng(0), (0.75, 0.25), rows=12, side=32)
    options = {"origin": "center", "object_shifts": scan.shifts, "modes": 2}
    problem = pj.Problem.from_intensities(scan.frames, scan.guess, **options)
    result = pj.solve(problem)
    assert bench.scan_error(result.object, scan) < 0.03
    np.testing.assert_allclose(result.mode_shares, [0.75, 0.25], atol=0.02)
    assert abs(np.vdot(*result.mask)) < 1e-4 * np.linalg.norm(result.mask) ** 2
    for name in ("result.npz", "result.cxi"):
        pj.io.save_result(tmp_path / name, result)
        np.testing.assert_array_equal(pj.io.load_result(tmp_path / name).mode_shares, result.mode_shares)
    assert any("mode 2" in axes.get_title() for axes in pj.plot_result(problem, result).axes)
    again = pj.solve(pj.Problem.from_intensities(scan.frames, result.mask, **options))
    np.testing.assert_allclose(again.mode_shares, result.mode_shares, atol=1e-3)


def discs(rng, side=96):
    rows, columns = np.indices((side, side))
    return np.any([np.hypot(rows - y, columns - x) < 5 for y, x in rng.uniform(25, side - 25, (6, 2))], axis=0)


@pytest.mark.parametrize("contrast", [-2, 1j, -0.5 + 2j], ids=["absorbing", "phase", "both"])
@pytest.mark.parametrize("gap", [-1.5e-3, 2e-3])
def test_the_sharpest_plane_is_the_objects(contrast, gap):
    field = across(np.exp(contrast * discs(np.random.default_rng(0))) - 1, gap) + 1
    assert pj.sharpest_plane(field, far()) == pytest.approx(gap, abs=0.05e-3)


@pytest.mark.slow
def test_an_image_in_the_masks_plane_says_so_and_is_refocused(tmp_path):
    rng = np.random.default_rng(0)
    truth, masks = np.exp(1j * discs(rng, 64)), phases(rng, 3, 64, 64)
    frames = [numpy_bench.far_field(mask * (across(truth - 1, 1e-3) + 1), 128, (128, 128), 1) for mask in masks]
    problem = pj.Problem.from_intensities(frames, masks, origin="center", optics=far(64))
    result = pj.solve(problem)
    sharp = pj.refocus(result)
    assert "mask's plane" in result.summary() and sharp.refocused == pytest.approx(1e-3, rel=0.03)
    assert error(sharp, truth) < 0.05 < error(result, truth)
    pj.io.save_result(tmp_path / "sharp.npz", sharp)
    assert pj.solve(problem, start=pj.io.load_result(tmp_path / "sharp.npz"), max_steps=1).residual < 1e-3
    with pytest.raises(ValueError, match="no lengths"):
        pj.refocus(dataclasses.replace(result, optics=None))


def test_free_space_warns_where_the_fresnel_approximation_fails(recwarn):
    def build(side):
        optics = pj.FarField(WAVELENGTH, 0.036, PIXEL, bench.DETECTOR_PIXEL, lens=False)
        mask = phases(np.random.default_rng(0), side, side)
        pj.Problem.from_intensities(np.ones((512, 512)), mask, origin="center", optics=optics)
        return [str(one.message) for one in recwarn if "Fresnel approximation" in str(one.message)]

    assert not build(8)
    assert "about 16% off" in build(256)[0]


@pytest.mark.parametrize(
    ("light", "options", "message"),
    [
        ({"gap": -1e-3}, {}, "set mask_first"),
        ({"gap": GAP}, {"support": np.ones((15, 15), bool)}, "support"),
        ({"gap": GAP}, {"constraint": pj.PhaseOnly(known_modulus=False)}, "gap"),
        ({"bandwidth": 20}, {}, "length in metres"),
        ({"bandwidth": -1e-9}, {}, "no negative"),
        ({"bandwidth": TABLE.T}, {}, "rows of wavelength and weight"),
        ({"bandwidth": TABLE * [1e9, 1]}, {}, "in metres"),
        ({"bandwidth": TABLE * [1, 0]}, {}, "no light"),
        ({}, {"modes": 2}, "need object_shifts"),
        ({}, {"modes": 0}, "modes"),
    ],
)
def test_bad_light_is_refused(light, options, message):
    with pytest.raises(ValueError, match=message):
        blank(np.ones((SIDE, SIDE), complex), far(**light), **options)


def test_the_papers_methods_refuse_a_gap():
    with pytest.raises(ValueError, match="gap"):
        pj.solve(blank(np.ones((SIDE, SIDE), complex), far(gap=GAP)), "drer")


@pytest.mark.parametrize(("unit", "layout"), [(1e-9, np.array), (1e-6, np.transpose), (1, np.array)])
def test_flags_and_a_spectrometers_file_reach_the_problem(unit, layout, tmp_path):
    np.save(tmp_path / "y.npy", np.random.default_rng(0).random((5, 24, 24)))
    np.savetxt(tmp_path / "lamp.csv", layout([*TABLE / [unit, 1], (700e-9 / unit, -0.01)]), delimiter=",")
    optics = {"wavelength": WAVELENGTH, "distance": 2e-3, "pixel": PIXEL, "near_field": True}
    light = {"gap": GAP, "mask_first": True, "bandwidth": tmp_path / "lamp.csv", "modes": 2}
    problem, _ = pj.io.Setup(tmp_path / "y.npy", object_shifts=SHIFTS, **optics, **light).load()
    assert (problem.optics.gap, problem.optics.mask_first, problem.modes) == (pytest.approx(GAP), True, 2)
    np.testing.assert_allclose(problem.optics.bandwidth, TABLE / [1, 3], rtol=1e-5)


def test_a_spectrum_with_its_weights_first_is_refused(tmp_path):
    np.savetxt(tmp_path / "lamp.txt", (TABLE * [1e9, 300])[:, ::-1])
    with pytest.raises(ValueError, match="Put the wavelengths first"):
        read_bandwidth(tmp_path / "lamp.txt", WAVELENGTH, 10**6, [])
