"""Speckle behind a diffuser that is wider than the camera. The frames are made with waves in NumPy, or measured."""

import json

import jax
import numpy as np
import plate
import pytest
import rods
import speckle_bench as bench
import tifffile

import pumjax as pj
from pumjax._core import large_stacks

SOURCE, RODS = "github.com/vccimaging/PhaseIntensityMicroscope", "github.com/samanthaalloo/EvVSDev_SBXIFokkerPlanck"
SIDE, SPREAD, WAVELENGTH, FINE = 64, 10, 591e-9, 2
DISTANCE = SPREAD * bench.PIXEL**2 / WAVELENGTH
OPTICS = pj.NearField(WAVELENGTH, DISTANCE, bench.PIXEL)
LENGTHS = "--near-field", "--wavelength", WAVELENGTH, "--distance", DISTANCE, "--pixel", bench.PIXEL
Y, X = (np.indices(((SIDE + 2 * bench.MARGIN) * FINE,) * 2) + 0.5) / FINE - SIDE / 2 - bench.MARGIN
HILL = np.exp(-((Y - 3) ** 2 + X**2) / 200)
slow = pytest.mark.slow


def seen(values):
    return bench.binned(values, FINE)[bench.MARGIN : -bench.MARGIN, bench.MARGIN : -bench.MARGIN]


def record(objects, seed=0, drifts=((0, 0),), spread=SPREAD, strength=0.6):
    """Return the counts behind each diffuser and object, and behind each diffuser alone."""
    rng = np.random.default_rng(seed)
    rough = strength * bench.grains(rng, (len(drifts), *Y.shape), 1.5 * FINE)
    waves = np.exp(1j * bench.shifted(rough, FINE * np.array(drifts))) * objects, np.exp(1j * rough)
    return [bench.exposed(rng, x, spread, FINE, 1e5) for x in waves]


def problem_of(frames, empties, optics=OPTICS, **options):
    return pj.Problem.from_intensities(
        frames, pj.UnknownMask(), origin="center", optics=optics, empty=empties, **options
    )


def error_of(result, phase):
    return bench.phase_error(pj.unwrapped_phase(result), seen(phase))


@pytest.mark.parametrize("seed", range(3))
def test_one_pair_gives_phase_transmission_and_refraction(seed):
    phase, modulus = 8 * HILL, 1 - 0.2 * HILL
    frames, empties = record(modulus * np.exp(1j * phase), seed)
    result = pj.solve(problem_of(frames, 3 * empties, empty_exposure=3))
    error = error_of(result, phase)
    assert error < 0.07 and 0.5 < result.error_estimate / error < 3 and result.verdict == pj.Verdict.GOOD
    assert np.std(abs(result.object) - seen(modulus)) < 0.02 and np.median(
        abs(result.object / seen(modulus))
    ) == pytest.approx(1, abs=0.02)
    angles = np.array(np.gradient(seen(phase))) * WAVELENGTH / (2 * np.pi * bench.PIXEL)
    assert np.linalg.norm(pj.refraction(result) - angles) < 0.15 * np.linalg.norm(angles)
    assert np.median(pj.dark_field(result)) == pytest.approx(1, abs=0.03)
    assert "nm of optical path" in result.summary() and "drift" in result.ambiguities
    assert np.sqrt(np.mean(result.phase_error**2)) == pytest.approx(float(result.phase_rms_error), rel=0.05)


@slow
def test_drifts_of_many_grains_a_flickering_lamp_and_bad_pixels_need_no_care():
    for drifts in ([(6.4, -4.3)], [(0.4, 0), (5.2, -3.3), (-0.7, 1.5)]):
        frames, empties = record(np.exp(8j * HILL), drifts=drifts)
        frames *= np.array([1.2, 0.9, 1])[: len(drifts), None, None]
        frames[:, 20, 30], empties[0, 40, 11], frames[0, 33, 35] = 1e7, 1e7, 0
        valid = np.ones((SIDE, SIDE), bool)
        valid[:, 50] = False
        result = pj.solve(problem_of(np.where(valid, frames, 0), empties, valid=valid))
        assert error_of(result, 8 * HILL) < 0.12


@slow
def test_scattering_lowers_the_dark_field_and_an_opaque_part_has_no_phase():
    frames, empties = record(1)
    frames[..., :30] = 0.4 * frames[..., :30] + 0.6 * frames.mean()
    frames[:, 44:, 44:] = 0
    result = pj.solve(problem_of(frames, empties))
    dark = pj.dark_field(result)
    assert np.median(dark[:, :24]) == pytest.approx(0.4, abs=0.03) and np.median(dark[:36, 36:]) == pytest.approx(
        1, abs=0.03
    )
    assert np.isnan(pj.unwrapped_phase(result)[52:, 52:]).all() and np.isfinite(pj.unwrapped_phase(result)[:40]).all()


def test_a_gap_and_the_camera_s_own_pitch_set_the_scale():
    rng = np.random.default_rng(0)
    square = np.add.outer(*[np.fft.fftfreq(len(Y), 1 / FINE) ** 2] * 2)
    arrived = np.fft.ifft2(np.fft.fft2(np.exp(8j * HILL)) * np.exp(-1j * np.pi * SPREAD * square))
    plate_alone = np.exp(0.6j * bench.grains(rng, Y.shape, 1.5 * FINE))
    frames = bench.exposed(rng, np.array([arrived * plate_alone, plate_alone]), SPREAD, FINE, 1e5)
    optics = pj.NearField(WAVELENGTH, DISTANCE, bench.PIXEL / 3, bench.PIXEL, gap=DISTANCE)
    assert error_of(pj.solve(problem_of(*frames, optics)), 8 * HILL) < 0.05


@pytest.mark.parametrize("phase", [0.7 * np.cos(np.pi * X / 2), 40 * HILL**4], ids=["fine grating", "steep bump"])
def test_what_rays_cannot_follow_is_not_good(phase):
    result = pj.solve(
        problem_of(*record(np.exp(1j * phase), spread=4), pj.NearField(WAVELENGTH, 0.4 * DISTANCE, bench.PIXEL))
    )
    assert error_of(result, phase) > 0.2 and result.verdict != pj.Verdict.GOOD


def test_the_empty_frame_of_another_diffuser_fails():
    result = pj.solve(problem_of(record(np.exp(1j * HILL))[0], record(1, seed=1)[1]))
    assert result.verdict == pj.Verdict.FAILED and result.cause == pj.Cause.SPECKLE_LOST


def test_a_long_series_goes_through_files_frame_by_frame(cli, monkeypatch):
    heights = np.array([6, -3, 2, -8])
    frames, empties = record(np.exp(1j * heights[:, None, None] * HILL))
    tifffile.imwrite("frames.tif", frames.astype(np.uint32), photometric="minisblack")
    tifffile.imwrite("empty.tif", empties[0].astype(np.uint32))
    monkeypatch.setattr(large_stacks, "LARGE_PIXELS", 2 * SIDE**2)
    monkeypatch.setattr(large_stacks, "_BATCH_PIXELS", SIDE**2)
    status, out, _ = cli("reconstruct", "frames.tif", "--empty", "empty.tif", "--series", *LENGTHS, "-o", "maps.tif")
    assert status == 0 and "Series: 4 objects" in out
    for height, found, stored in zip(
        heights, tifffile.imread("maps.tif")[:, 1], pj.unwrapped_phase(pj.io.load_result("maps.npz")), strict=True
    ):
        assert bench.phase_error(found, height * seen(HILL)) < 0.06 and np.array_equal(found, stored)

    heard = []
    cut = pj.solve(problem_of(frames, empties, series=True), callback=lambda done, _: heard.append(done) or done == 2)
    assert isinstance(cut.phase, np.memmap) and heard == [1, 2] and cut.status == pj.Status.UNFINISHED
    assert np.isfinite(pj.unwrapped_phase(cut)).all(axis=(1, 2)).tolist() == [True, True, False, False]


def test_the_command_takes_pairs_a_flat_field_a_region_and_the_substrate(cli):
    frames, empties = record(np.exp(8j * HILL), drifts=[(0.3, 0.2)] * 2)
    gain = np.random.default_rng(1).uniform(0.6, 1.4, (SIDE, SIDE))
    for name, values in {"frames": frames * gain, "empties": empties * gain, "flat": 1e3 * gain}.items():
        np.save(name, np.pad(values, [(0, 0)] * (values.ndim - 2) + [(5, 0), (2, 9)], "reflect"))
    flags = (
        "frames.npy",
        "--empty",
        "empties.npy",
        "--flat",
        "flat.npy",
        "--region",
        "5:,2:66",
        *LENGTHS,
        "--no-picture",
    )
    status, out, _ = cli("reconstruct", *flags, "--frames", 1, "--background", "0:64,0:6", "-o", "one.tif", "--json")
    phase = tifffile.imread("one.tif")[1]
    assert status == 0 and bench.phase_error(phase, 8 * seen(HILL)) < 0.05 and json.loads(out)["phase_rms_error"] < 0.2
    assert abs(phase[:, :6].mean()) < 1e-3
    cli("images", "one.npz", "--no-level", "-o", "tilted.tif")
    assert np.median(np.diff(tifffile.imread("tilted.tif")[1], axis=0)) == pytest.approx(
        0.3 * 2 * np.pi / SPREAD, rel=0.1
    )
    status, _, message = cli("reconstruct", *flags, "--region", "0:70,0:10")
    assert status == 2 and "does not lie in frames of 69x75" in message


@slow
def test_a_fit_is_the_same_under_jit_and_vmap():
    frames, empties = record(np.exp(1j * np.array([5, -3])[:, None, None] * HILL))
    batched = jax.jit(jax.vmap(lambda frame: pj.solve(problem_of(frame, empties[0]))))(frames)
    for frame, phase, verdict in zip(frames, batched.phase, batched.verdict, strict=True):
        plain = pj.solve(problem_of(frame, empties[0]))
        assert bench.phase_error(phase, np.asarray(plain.phase)) < 0.01 and verdict == plain.verdict == pj.Verdict.GOOD


@slow
def test_waves_mend_a_step_in_coherent_light_and_serve_other_methods():
    phase, optics, ratios = 1.2 * np.tanh(X + 0.3 * Y), pj.NearField(WAVELENGTH, 1.5 * DISTANCE, bench.PIXEL), []
    for seed in range(5):
        problem = problem_of(*record(np.exp(1j * phase), seed, spread=15, strength=0.35), optics)
        ratios.append(error_of(pj.solve(problem), phase) / error_of(pj.solve(problem, judge=False), phase))
    assert np.mean(ratios) < 0.9 and max(ratios) < 1.01

    problem = problem_of(*record(np.exp(8j * HILL)))
    result = pj.solve(problem, "descent", max_steps=200)
    assert error_of(result, 8 * HILL) < min(0.3, 2 * result.error_estimate)
    with pytest.raises(ValueError, match="no mask to send waves through"):
        pj.predict_intensities(problem, result.object)


@slow
@pytest.mark.thorough
def test_a_calibration_spoils_no_phase():
    result = pj.calibrate(problem_of(*record(np.exp(8j * HILL))), fit="background")
    assert error_of(result, 8 * HILL) < 0.05 and "Calibration" in result.summary()


@slow
def test_a_measured_lens_from_the_command_line(cli, public_file):
    frame, empty = (public_file(f"measured/plate/{name}.tif", SOURCE) for name in ("lenses", "lenses-empty"))
    status, out, _ = cli(
        "reconstruct", frame, "--empty", empty, *plate.FLAGS, "--region", "490:890,680:1080", "-o", "lens.tif"
    )
    assert status == 0 and "Verdict: good" in out
    with tifffile.TiffFile("lens.tif") as file:
        height, pixel = file.asarray()[3] * 1e-9, 1e-6 / file.pages[0].resolution[0]
    assert plate.paraboloid(height, pixel, np.array([200, 200]))[0] == pytest.approx(2.5e-3, rel=0.02)


@slow
def test_two_crops_of_measured_cells_agree_and_predict_the_shift_of_the_speckle(public_file):
    whole = [tifffile.imread(public_file(f"measured/plate/{name}.tif", SOURCE)) for name in ("cells", "cells-empty")]
    crops = [[x[top : top + 256, left : left + 256] for x in whole] for top, left in ((400, 600), (464, 664))]
    optics = pj.NearField(plate.WAVELENGTH, plate.DISTANCE, plate.PIXEL)
    first, second = (pj.solve(problem_of(*crop, optics), judge=False) for crop in crops)
    assert np.std(pj.optical_path(first)[64:, 64:] - pj.optical_path(second)[:-64, :-64]) < 5e-9
    shifts = plate.predicted_shift(pj.unwrapped_phase(first, level=False)), plate.tracked_shift(*crops[0])
    assert np.corrcoef(*(x[:, 12:-12, 12:-12].ravel() for x in shifts))[0, 1] > 0.95


@slow
@pytest.mark.parametrize(("pairs", "tolerance"), [(13, 0.04), (1, 0.06)])
def test_a_measured_rod_has_its_depth(public_file, pairs, tolerance):
    public_file("measured/rods/frames.tif", RODS)
    frames, empties = (x[:pairs] for x in rods.corrected(rods.AROUND_PERSPEX))
    result = pj.solve(problem_of(frames, empties, pj.NearField(rods.WAVELENGTH, rods.DISTANCE, rods.PIXEL)))
    assert rods.depth_share(pj.unwrapped_phase(result))[0] == pytest.approx(1, abs=tolerance)
    assert np.median(pj.dark_field(result)) == pytest.approx(1, abs=0.03)
