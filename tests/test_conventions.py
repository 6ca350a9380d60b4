"""From files to a problem: flags, units, centres and exposures."""

import numpy as np
import pytest
from helpers import PATTERN, SHAPE, error, scene
from writers import FRAMES, cxi

import pumjax as pj


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Centred counts in counts.npy and their mask in mask.npy."""
    monkeypatch.chdir(tmp_path)
    problem, truth = scene()
    intensities = np.fft.fftshift(np.asarray(problem.magnitudes[0], float) ** 2)
    gain = 60000 / intensities.max()
    counts = np.round(gain * intensities).astype(np.uint16)
    np.save("counts.npy", counts)
    np.save("mask.npy", problem.mask[0])
    return counts, np.sqrt(gain) * np.asarray(truth.object)


def load(patterns="counts.npy", mask="mask.npy", **options):
    return pj.io.Setup(patterns, mask, **{"delta": 0.3, "constraint": pj.NonNegative()} | options).load()


def same(loaded, expected=None):
    problem, expected = loaded[0], expected or load()[0]
    np.testing.assert_allclose(problem.magnitudes, expected.magnitudes, atol=1e-3)
    np.testing.assert_allclose(problem.mask, expected.mask, atol=1e-5)
    np.testing.assert_array_equal(problem.valid, expected.valid)


@pytest.mark.slow
def test_every_format_gives_the_same_reconstruction(lab, tmp_path):
    counts, truth = lab
    expected = pj.solve(load()[0])
    assert error(expected, truth) < 0.01
    for name, write in FRAMES.items():
        write(tmp_path / name, counts)
        np.testing.assert_array_equal(pj.solve(load(name)[0]).object, expected.object, err_msg=name)


@pytest.mark.parametrize(
    ("dtype", "flags"), [("f4", (np.nan, np.inf)), ("u2", (65535,) * 2), ("i4", (-1, -2)), ("f8", (-1, -2))]
)
@pytest.mark.slow
def test_flagged_rows_are_unmeasured(lab, dtype, flags):
    counts, truth = lab[0].astype(dtype), lab[1]
    counts[9], counts[10] = flags
    np.save("flagged.npy", counts)
    problem, notes = load("flagged.npy")
    assert any(note.startswith("Unmeasured pixels: 128 of") for note in notes)
    assert error(pj.solve(problem), truth) < 0.03


def test_negative_background_is_no_flag(lab):
    np.save("subtracted.npy", lab[0].astype(int) - lab[0].min() - 5)
    assert load("subtracted.npy")[0].valid is None


def test_pixel_masks_of_both_senses_and_cxi_bits(lab):
    bits = np.full(PATTERN, 0x1000 | 0x10000, np.uint32)
    bits[3, :8] |= np.array([0x1, 0x2, 0x4, 0x8, 0x10, 0x80, 0x200, 0x400], np.uint32)
    bad = (bits & 0xFFF) != 0
    np.save("bad.npy", bad)
    np.save("good.npy", (~bad * 255).astype(np.uint8))
    cxi("a.cxi", lab[0], mask=bits)
    for problem, _ in (load(bad_pixels="bad.npy"), load(good_pixels="good.npy"), load("a.cxi")):
        np.testing.assert_array_equal(np.fft.fftshift(problem.valid[0]), ~bad)


def test_cxi_metadata(lab):
    counts = lab[0]
    cxi("a.cxi", np.sqrt(np.fft.ifftshift(counts).astype(float)), data_type="unphased amplitude", is_fft_shifted=1)
    same(load("a.cxi"))
    assert "Values: magnitude (from the file)" in load("a.cxi")[1]
    cxi(
        "b.cxi", np.roll(counts, (2, -3), (0, 1)), data_type="intensity", is_fft_shifted=0, image_center=[29.5, 29.5, 0]
    )
    same(load("b.cxi"))
    cxi("c.cxi", counts, is_fft_shifted=1)
    same(load("c.cxi", origin="center"))
    cxi("d.cxi", counts, data_type="electron density")
    with pytest.raises(ValueError, match="electron density, not a diffraction pattern"):
        load("d.cxi")


def test_a_beamline_cxi_file(lab, public_file):
    path = public_file("formats/PETRAIII_P25_Near_Field_Ptycho.cxi", "doi:10.5281/zenodo.17899482")
    problem, _ = load(path, frames=7, max_bytes=10**5)
    assert problem.pattern_shape == (100, 100) and (~problem.valid).sum() == 5


@pytest.mark.parametrize(("unit", "turn"), [("radians", 2 * np.pi), ("degrees", 360), ("waves", 1), ("grey", 256)])
def test_mask_units(lab, unit, turn):
    np.save("phase.npy", np.angle(np.load("mask.npy")) % (2 * np.pi) * turn / (2 * np.pi))
    same(load(mask="phase.npy", mask_unit=unit))
    with pytest.raises(ValueError, match=r"phase.npy is real-valued.*radians, degrees, waves, grey"):
        load(mask="phase.npy")


def test_mask_orientation_carries_delta_along(lab):
    delta = np.random.default_rng(0).uniform(0, 0.3, SHAPE)
    np.save("turned.npy", np.load("mask.npy")[::-1].T.conj())
    np.save("delta.npy", delta[::-1].T)
    loaded = load(mask="turned.npy", delta="delta.npy", mask_transpose=True, mask_flip=(0,), mask_conjugate=True)
    same(loaded)
    np.testing.assert_allclose(loaded[0].delta[0], delta, atol=1e-7)


def test_dark_offset_centre_and_crop(lab):
    frame = np.pad(lab[0].astype(float), ((3, 8), (10, 1)))
    dark = np.random.default_rng(0).uniform(50, 60, frame.shape)
    np.save("dark.npy", [dark - 1, dark + 1])
    np.save("wide.npy", frame + dark + 7)
    same(load("wide.npy", dark="dark.npy", offset=7, center=(30, 42), crop=PATTERN))
    assert (~load("wide.npy", center=(25, 42), crop=PATTERN)[0].valid).sum() == 2 * 64


def test_exposures_and_a_pattern_without_a_mask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem, _ = scene("sector")
    np.save("counts.npy", np.fft.fftshift(np.asarray(problem.magnitudes) ** 2, (1, 2)) * [[[1]], [[2.5]]])
    np.save("mask.npy", problem.mask[0])
    for exposure in ((1, 2.5), "auto"):
        loaded = load(mask=["mask.npy", "uniform"], exposure=exposure, constraint=problem.constraint)
        same(loaded, problem)
        np.testing.assert_array_equal(loaded[0].delta, problem.delta)
    assert any("--origin is probably wrong" in note for note in load(mask=["mask.npy", "uniform"], origin="corner")[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": ["mask.npy"] * 2}, "mask has 2 entries for 1 patterns"),
        ({"patterns": "mask.npy"}, "is complex"),
        ({"dark": "mask.npy"}, "patterns' shape, 55x64"),
        ({"support": "counts.npy"}, "27x32 and 55x64"),
        ({"center": (99, 0)}, r"center is \(99, 0\)"),
        ({"center": (1, 1), "origin": "corner"}, "Give one of them"),
        ({"crop": 70}, "crop is 70"),
        ({"exposure": [0]}, "exposure holds 0"),
        ({"ndim": 3}, "need 3 axes"),
        ({"mask": "uniform"}, "size is unknown"),
    ],
)
def test_settings_that_do_not_fit(lab, options, message):
    with pytest.raises(ValueError, match=message):
        load(**options)
