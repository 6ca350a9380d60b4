"""Several objects through one mask, frames with no object, and masks with no design. The data are NumPy's."""

import dataclasses

import jax
import numpy as np
import pytest
import series_bench as bench
from helpers import magnitudes, normal, phases, some_thorough
from numpy_bench import smooth_object

import pumjax as pj
from pumjax.model.couplings.coupling import Estimate

SIDE, KEY = 24, jax.random.key(0)
UNKNOWN, POSITIVE = pj.UnknownMask((SIDE, SIDE)), pj.NonNegative()
SHIFTS = np.array([(0, 0), (1, 4), (4, 1), (3, 3), (2, 0)])
slow = pytest.mark.slow


def draw(kind="pictures", count=4, seed=0, **options):
    return bench.series(np.random.default_rng(seed), kind, count, SIDE, **options)


def series(frames, mask=UNKNOWN, **options):
    return pj.Problem.from_intensities(frames, mask, origin="center", series=True, **options)


def scale_of(result, objects):
    return np.linalg.norm(result.object) / np.linalg.norm(objects)


@pytest.mark.parametrize("sharing", ["series", "own masks", "mask_shifts", "object_shifts"])
def test_empty_frames_are_the_masks_alone_and_have_their_adjoints(sharing):
    rng, count = np.random.default_rng(0), len(SHIFTS)
    mask = phases(rng, *[count] * (sharing == "own masks"), 12, 12)
    options = {"series": {"series": True}, "own masks": {}}.get(sharing, {sharing: SHIFTS})
    blank = magnitudes(mask[..., :8, :8] if sharing == "mask_shifts" else mask, (24, 24)).reshape(-1, 24, 24)
    problem = pj.Problem.from_magnitudes(
        np.ones((count, 24, 24)), mask, origin="corner", empty=2 * blank, empty_exposure=4, **options
    )
    f, waves = normal(rng, *problem.object_shape), normal(rng, count + len(blank), *problem.wave_shape)

    @jax.jit
    def maps(problem, f, waves):
        coupling, x = problem.bench.coupling, Estimate(f, problem.mask)
        back = coupling.back_to_object(waves, x.mask), coupling.back_to_mask(waves, f)
        return coupling.waves(x), coupling.waves(x, np.array([count, 1])), coupling.light_on_mask(f), *back

    forward, some, light, on_object, on_mask = maps(problem, f, waves)
    np.testing.assert_allclose(magnitudes(forward[count:], (24, 24)), problem.magnitudes[count:], atol=1e-4)
    np.testing.assert_allclose(problem.magnitudes[count:], 2 * blank, atol=1e-4)
    np.testing.assert_allclose(some, np.asarray(forward)[[count, 1]], atol=1e-6)
    np.testing.assert_allclose(np.vdot(mask, on_mask), np.vdot(forward, waves), rtol=1e-4)
    np.testing.assert_allclose(np.vdot(f, on_object), np.vdot(forward[:count], waves[:count]), rtol=1e-4)
    np.testing.assert_allclose(light.sum(), np.sum(abs(forward) ** 2), rtol=1e-4)


def test_pictures_determine_a_mask_with_no_design(tmp_path):
    frames, _, objects, mask = draw()
    problem = series(frames, constraint=POSITIVE)
    result = jax.device_get(pj.solve(problem))
    assert (result.object.shape, result.mask.shape, result.frame_residuals.shape) == (objects.shape, mask.shape, (4,))
    assert bench.error(result.object, objects) < 0.02 and result.verdict == pj.Verdict.GOOD
    np.testing.assert_allclose(abs(result.mask), 1, atol=1e-5)

    turned = result.half_turned()
    assert result.half_turn and "180°" in result.summary() and "Verdict: good" in result._repr_html_()
    np.testing.assert_allclose(
        *(magnitudes(one.mask * one.object, (48, 48)) for one in (result, turned)), atol=1e-3 * result.object.max().real
    )
    assert min(pj.mask_error(one.mask, mask, np.ones(mask.shape)) for one in (result, turned)) < 0.05
    pj.io.save_result(tmp_path / "result.npz", result)
    assert pj.io.load_result(tmp_path / "result.npz").summary() == result.summary()


@slow
@pytest.mark.parametrize(
    ("kind", "count", "uneven"),
    [("binary", 4, False), ("complex", 4, False), ("complex", 1, False), ("pictures", 4, True)],
)
def test_an_empty_frame_gives_transmissions(kind, count, uneven):
    frames, blank, objects, _ = draw(kind, count, uneven=uneven)
    constraint = pj.Unconstrained() if kind == "complex" else POSITIVE
    problem = series(frames, empty=3 * blank, empty_exposure=3, free_modulus=uneven, constraint=constraint)
    result = pj.solve(problem)
    assert pj.object_error(problem, result.object, objects) < 0.025 and result.verdict == pj.Verdict.GOOD
    assert pj.object_error(problem, result.object, objects) == pytest.approx(
        bench.error(result.object, objects), rel=0.1
    )


@slow
def test_a_phase_object_shows_the_exposure_of_the_empty_frame():
    rng = np.random.default_rng(0)
    mask, f = phases(rng, SIDE, SIDE), np.exp(1j * np.angle(smooth_object(rng, SIDE)))
    frame, blank = magnitudes([50 * mask * f, 20 * mask], (48, 48))
    problem = pj.Problem.from_magnitudes(frame, UNKNOWN, origin="corner", empty=blank, constraint=pj.PhaseOnly())
    assert problem.empty.amplitude == pytest.approx(0.4, rel=1e-3)
    result = pj.solve(problem)
    assert result.object.shape == result.mask.shape == f.shape and bench.error(result.object, f) < 0.01


@slow
@pytest.mark.parametrize("sharing", ["own masks", "mask_shifts", "object_shifts"])
def test_empty_frames_divide_out_the_beam_of_an_slm_and_of_a_scan(sharing):
    rng, rows = np.random.default_rng(0), np.arange(20)[:, None] / 20
    design = phases(rng, *[3] * (sharing == "own masks"), 20, 20)
    mask = design * phases(rng, *design.shape, spread=0.2) * np.exp(-(rows**2) - rows.T**2 / 2)
    f = smooth_object(rng, {"own masks": 20, "mask_shifts": 16, "object_shifts": 24}[sharing])
    if sharing == "own masks":
        waves, clear, options = mask * f, mask, {}
    elif sharing == "mask_shifts":
        clear, options = np.array([mask[a : a + 16, b : b + 16] for a, b in SHIFTS]), {sharing: SHIFTS}
        waves = clear * f
    else:
        waves, clear, options = [mask * f[a : a + 20, b : b + 20] for a, b in SHIFTS], mask, {sharing: SHIFTS}
    frames, blank = (7 * magnitudes(x, (40, 40)) for x in (waves, clear))
    problem = pj.Problem.from_magnitudes(
        frames, design, origin="corner", delta=0.2, empty=blank, free_modulus=True, **options
    )
    result = pj.solve(problem)
    lit = True if result.lit is None else result.lit
    assert pj.relative_error(result.object * lit, f * lit) < 0.01 and result.verdict == pj.Verdict.GOOD


@slow
def test_an_unknown_plate_on_a_stage():
    shifts = np.random.default_rng(0).integers(0, 9, (9, 2))
    picture = pj.simulate.image("astronaut", 16)
    problem, truth = pj.simulate.measure(KEY, picture, mask_shifts=shifts, bound="unknown")
    assert not problem.designed and pj.relative_error(pj.solve(problem).object, truth.object) < 0.01


@slow
@pytest.mark.parametrize(
    "constraint", some_thorough([POSITIVE, pj.Real(), pj.Sector(-0.1, 1.2), pj.PhaseOnly(), pj.Unconstrained()], 3)
)
def test_a_series_takes_every_constraint_with_a_support_unmeasured_pixels_and_a_design(constraint):
    rng, support = np.random.default_rng(0), np.pad(np.ones((13, 14), bool), ((1, 2), (2, 0)))
    smooth = np.array([smooth_object(rng, 16) for _ in range(3)])
    objects = np.asarray(constraint.project(smooth * np.exp(0.5j))) * support
    design, valid = phases(rng, 16, 16), rng.random((32, 32)) > 0.03
    mask = design * phases(rng, 16, 16, spread=0.15)
    frames, blank = (np.where(valid, magnitudes(x, (32, 32)), np.nan) for x in (mask * objects, mask))
    options = {"delta": 0.15, "support": support, "valid": valid, "constraint": constraint, "prior": pj.Smooth()}
    result = pj.solve(pj.Problem.from_magnitudes(frames, design, origin="corner", series=True, empty=blank, **options))
    assert bench.error(result.object, objects, may_turn=False) < 0.02 and not result.half_turn


@slow
def test_a_series_is_calibrated():
    frames, blank, objects, mask = draw()
    design, stray = mask * phases(np.random.default_rng(1), SIDE, SIDE, spread=0.2), 0.1 * frames.mean()
    problem = series(frames + stray, design, delta=0.2, empty=blank + stray, constraint=POSITIVE)
    result = pj.calibrate(problem, fit=["background", "brightness", "exposure"])
    assert result.instrument.background == pytest.approx(stray, rel=0.1) and result.held_fixed == ("exposure",)
    assert pj.relative_error(result.object, objects) < 0.02 < pj.relative_error(pj.solve(problem).object, objects)


@slow
def test_a_fitted_mask_serves_later_frames():
    frames, blank, objects, _ = draw(count=7)
    first = pj.solve(series(frames[:4], empty=blank, constraint=POSITIVE))
    later = pj.solve(series(frames[4:], first.mask, empty=blank, constraint=POSITIVE))
    assert bench.error(np.concatenate([first.object, later.object]), objects) < 0.02
    assert later.verdict == pj.Verdict.GOOD and scale_of(later, objects[4:]) == pytest.approx(1, abs=0.01)


@slow
def test_a_long_series_goes_in_batches_and_can_be_interrupted_and_resumed():
    frames, blank, objects, _ = draw(count=50)
    problem, heard = series(frames, empty=blank, constraint=POSITIVE), []
    cut = pj.solve(problem, callback=lambda done, _: heard.append(done) or done >= 16)
    assert sorted(set(heard)) == [0, 16] and (cut.status, cut.verdict) == (pj.Status.UNFINISHED, pj.Verdict.FAILED)
    assert bench.error(cut.object[:16], objects[:16]) < 0.02 and not cut.object[34:36].any()
    result = pj.solve(problem, start=cut)
    assert bench.error(result.object, objects) < 0.02 and scale_of(result, objects) == pytest.approx(1, abs=0.01)
    assert result.verdict == pj.Verdict.GOOD and result.frame_residuals.shape == (50,)
    errors = pj.error_map(problem, result, draws=4)
    assert np.linalg.norm(errors) / np.linalg.norm(result.object) == pytest.approx(
        bench.error(result.object, objects), rel=0.4
    )
    assert len(pj.plot_result(problem, dataclasses.replace(result, error_map=errors)).axes) > 16
    assert bench.error(pj.solve(problem, start=result, callback=lambda *_: True).object, objects) < 0.03


@slow
@pytest.mark.slow
@pytest.mark.thorough
def test_a_long_series_gives_one_answer_with_and_without_jit():
    frames, _, objects, mask = draw(count=34)
    problem = series(frames, mask, delta=0.05, constraint=POSITIVE)
    eager, traced = pj.solve(problem), jax.jit(pj.solve)(problem)
    assert pj.relative_error(traced.object, eager.object) < 0.005 and traced.verdict == eager.verdict
    assert bench.error(traced.object, objects, may_turn=False) < 0.02


@slow
def test_one_wrong_frame_among_many_is_not_called_good():
    frames, _, _, mask = draw(count=16)
    assert pj.solve(series(frames, mask, constraint=POSITIVE), max_steps=400).verdict == pj.Verdict.GOOD
    frames[5] = draw(seed=1)[0][0] // 100
    result = pj.solve(series(frames, mask, constraint=POSITIVE), max_steps=400)
    assert result.verdict != pj.Verdict.GOOD and np.argmax(result.frame_residuals) == 5


@slow
def test_objects_that_all_have_a_dark_edge_may_have_shifted():
    rng = np.random.default_rng(0)
    for dark_columns in (0, 3):
        objects = draw()[2] * (np.arange(SIDE) >= dark_columns)[None, None]
        frames = np.fft.fftshift(magnitudes(phases(rng, SIDE, SIDE) * objects, (48, 48)) ** 2, (1, 2))
        assert (pj.solve(series(frames, constraint=POSITIVE)).verdict == pj.Verdict.GOOD) == (not dark_columns)


@slow
@pytest.mark.slow
@pytest.mark.thorough
def test_sweeps_make_series():
    table = pj.sweep(
        draw()[2], {"bound": ["unknown"], "noise": [0.01]}, draws=2, series=True, empty=True, progress=False
    )
    assert (table.error < 0.03).all() and (table.mask_error < 0.03).all()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "one pattern of phases"),
        ({"constraint": pj.Real()}, "one pattern of signs"),
        ({"constraint": POSITIVE, "free_modulus": True}, "one pattern of brightness"),
        ({"mask": phases(np.random.default_rng(0), SIDE, SIDE), "delta": 0.1}, "one pattern of phases"),
    ],
)
def test_what_objects_share_with_the_mask_is_named_unless_a_frame_is_empty(options, reason):
    with pytest.warns(pj.UniquenessWarning, match=reason):
        series(np.ones((4, 48, 48)), **options)
    assert series(np.ones((4, 48, 48)), empty=np.ones((48, 48)), **options).frames_with_object == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": pj.UnknownMask()}, "does not show the mask's size"),
        ({"mask": pj.UnknownMask}, "Pass an instance"),
        ({"mask": pj.UnknownMask(24)}, "rows and columns"),
        ({"delta": 0.3}, "Leave delta out"),
        ({"series": False}, "cannot be told from an UnknownMask"),
        ({"series": False, "empty": np.ones((48, 48))}, "pass series=True"),
        ({"empty": np.ones((40, 48))}, "each empty frame has shape"),
        ({"empty": np.zeros((48, 48))}, "empty is all zero"),
        ({"empty": np.full((48, 48), np.nan)}, "empty has NaN"),
        ({"empty": np.ones((48, 48)), "empty_exposure": 0}, "empty_exposure holds 0"),
        ({"empty_exposure": 2}, "no empty frame"),
        ({"mask_shifts": SHIFTS}, "Leave out one of the two"),
        ({"mask": np.ones((5, SIDE, SIDE), complex)}, "share one flat mask"),
    ],
)
def test_bad_series(options, message):
    options = {"mask": UNKNOWN, "series": True, "constraint": POSITIVE} | options
    with pytest.raises(ValueError, match=message):
        pj.Problem.from_intensities(np.ones((5, 48, 48)), origin="center", **options)


@pytest.mark.parametrize("method", ["drer", "aer"])
def test_the_papers_methods_refuse_a_series(method):
    with pytest.raises(ValueError, match="cannot take a series"):
        pj.solve(series(np.ones((4, 48, 48)), constraint=POSITIVE), method)


def test_part_of_a_series_keeps_each_frames_own_settings():
    rng = np.random.default_rng(0)
    frames, support = rng.random((3, 16, 16)) - 0.1, rng.random((3, 8, 8)) > 0.2
    optics = pj.NearField(633e-9, [1e-3, 2e-3, 3e-3], 8e-6)
    problem = series(frames, phases(rng, 8, 8), support=support, optics=optics, constraint=POSITIVE)
    problem = dataclasses.replace(problem, instrument=pj.Instrument(exposure=np.float32([1, 2, 3])))
    part, f = problem.of_frames(np.array([2, 0])), rng.random((3, 8, 8))
    expected = np.asarray(pj.predict_intensities(problem, f))[[2, 0]]
    np.testing.assert_allclose(pj.predict_intensities(part, f[[2, 0]]), expected, atol=1e-5)
    np.testing.assert_array_equal(part.support, support[[2, 0]])
    np.testing.assert_array_equal(part.counts.below_zero, np.asarray(problem.counts.below_zero)[[2, 0]])


def test_empty_files_get_the_patterns_corrections_and_repeats_are_averaged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames, blank, _, _ = draw()
    repeats = np.array([blank + 3.0, blank - 3.0])
    repeats[0, 0, 0] = np.nan
    for name, counts in {"frames": frames + 50, "empty": repeats + 50, "dark": np.full(blank.shape, 50)}.items():
        np.save(name, counts)
    options = {"series": True, "empty": "empty.npy", "dark": "dark.npy", "object_size": SIDE, "constraint": POSITIVE}
    problem, notes = pj.io.Setup("frames.npy", exposure=[2] * 4, empty_exposure=8, **options).load()
    expected = np.concatenate([frames, np.nanmean(repeats, axis=0, keepdims=True)]).clip(0) / 2
    found = np.fft.fftshift(problem.magnitudes * problem.data_unit, (1, 2)) ** 2
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-3)
    assert problem.empty.amplitude == 2 and not problem.designed and "Mask: unknown, of 24x24, with modulus 1" in notes
    with pytest.raises(ValueError, match="nothing to diagnose"):
        pj.io.diagnose(pj.io.Setup("frames.npy", **options))
    with pytest.raises(ValueError, match="Give --exposure as numbers"):
        pj.io.Setup("frames.npy", exposure="auto", **options).load()


def test_an_empty_frame_owes_nothing_to_the_slopes_within_an_objects_pixels():
    rng, optics = np.random.default_rng(0), pj.FarField(633e-9, 7e-3, 32e-6, 5.5e-6, pixelated=True)
    options = {"origin": "center", "series": True, "empty": np.ones((24, 24)), "optics": optics}
    problem = pj.Problem.from_intensities(np.ones((2, 24, 24)), np.exp(6j * rng.random((8, 8))), **options)
    x = Estimate(np.stack([rng.random((8, 8)), np.full((8, 8), 0.5)]) + 0j, problem.mask)

    @jax.jit
    def added_by_slopes(bench, x):
        return abs(bench.model().field(x, slope_factor=lambda *_: 1.0) - bench.model().field(x)).max(axis=(1, 2, 3))

    rough, flat, empty = added_by_slopes(problem.bench, x)
    assert rough > 0.01 and max(flat, empty) < 1e-6
