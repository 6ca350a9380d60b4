"""What a file states is honoured: its units, its baseline, its kinds of frame and its corrections."""

import io
import json
import random
import shlex
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import pumjax as pj
from pumjax.io.conventions import Conventions
from pumjax.io.geometry import _from_table
from pumjax.io.masks import as_its_file_lies, oriented, read_masks
from pumjax.io.positions import positions_in_table
from pumjax.io.spectra import read_bandwidth

pytestmark = pytest.mark.filterwarnings("ignore::pumjax.UniquenessWarning")
NM = np.linspace(340, 1020, 2048)
LED = np.exp(-4 * np.log(2) * ((NM - 630) / 15) ** 2)
COUNTS = 4e4 * LED + np.random.default_rng(0).normal(0, 30, len(NM))
SIZES = {"m": 1, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9, "microns": 1e-6, "inch": None, "steps": None}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def positions_in(name):
    """Return rows and columns in metres."""
    shifts, unit, _ = positions_in_table(setup := Conventions("y.npy"), name, None, [])
    return shifts.in_pixels(setup) * SIZES.get(unit, np.nan)


def test_a_table_of_lengths_is_read_right_or_refused_however_it_is_written():
    chooser, rng, read = random.Random(0), np.random.default_rng(0), 0
    for _ in range(1500):
        mark, point, unit = chooser.choice([",", ", ", ";", "\t", " "]), chooser.choice(".,"), chooser.choice([*SIZES])
        axes, place = chooser.choice(["z", "xy", "yx"]), chooser.choice(["title", "cell", "comment", "row"])
        values = rng.uniform(-50, 50, (chooser.randint(4, 7), len(axes))).round(chooser.choice([1, 2, 4]))
        name = chooser.choice(["{}", "pos_{}", "d{}", "stage{}"])
        form = chooser.choice(["{} ({})", "{} [{}]", "{}_{}", "{}/{}", *["{} in {}", "{} ({}) set"] * (mark != " ")])
        cell = chooser.choice(["{}{}", "{} {}"]) if place == "cell" else "{}"
        titles = [(form if place == "title" else "{}").format(name.format(axis), unit) for axis in axes]
        rows = [[cell.format(str(x).replace(".", point), unit) for x in row] for row in values]
        rows = [titles, *[[f"[{unit}]"] * len(axes)] * (place == "row"), *rows]
        if place != "row" and chooser.random() < 0.3:
            rows = [["frame", *titles], *([str(index), *row] for index, row in enumerate(rows[1:]))]
        comment = chooser.choice(["# all in {}", "# Unit: {}", "Positions ({})"]).format(unit)
        lines = [*["# taken at 633 nm"] * chooser.randint(0, 1), *[comment] * (place == "comment")]
        text = chooser.choice(["\n", "\r\n"]).join([*lines, *map(mark.join, rows), ""])
        if point in mark:
            continue
        Path("a.csv").write_bytes(text.encode(chooser.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
        try:
            with warnings.catch_warnings(action="ignore"):
                found = _from_table("a.csv", 10**6) if axes == "z" else positions_in("a.csv")
        except ValueError:
            continue
        assert SIZES[unit] is not None, text
        expected = values[:, :: -1 if axes == "xy" else 1] * SIZES[unit]
        np.testing.assert_allclose(found.ravel(), expected.ravel(), err_msg=text)
        read += 1
    assert read > 800  # Of about 900 with a known unit.


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("row,col,x (um),y (um)", [4e-6, 3e-6]),
        ("x error (um),y error (um),x (um),y (um)", [4e-6, 3e-6]),
        ("row,col,x,y", "'row' or 'y'"),
        ("a,b,x (um),z (um)", "x and y"),
        ("a,b,x (um),y (mm)", "um and mm"),
    ],
)
def test_titles_are_understood_as_wholes(title, expected):
    Path("a.csv").write_text(f"{title}\n7,2,3,4\n5,6,1,8\n")
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            positions_in("a.csv")
    else:
        np.testing.assert_allclose(positions_in("a.csv")[0], expected)


def spectrum_of(x, y, head="", foot=""):
    np.savetxt("led.csv", np.c_[x, y], "%.6e", ";", header=head, footer=foot, comments="")
    table = read_bandwidth("led.csv", 630e-9, 10**7, notes := []) * [1e9, 1]
    middle = np.average(table[:, 0], weights=table[:, 1])
    return middle, 2.355 * np.average((table[:, 0] - middle) ** 2, weights=table[:, 1]) ** 0.5, notes[0]


@pytest.mark.parametrize(
    "export",
    [
        (NM, COUNTS + 1000),
        (NM, np.maximum(COUNTS, 0)),
        (NM, np.where(NM < 345, 6e4, COUNTS + 900 + 0.1 * NM)),
        (NM[800:950], LED[800:950]),
        (NM, LED, "#XAxisUnit;nm_air\n[Data]", "[EndOfFile]"),
        (299792.458 / NM, LED, "Frequency (THz);Intensity"),
        (1e7 / NM, LED, "Wavenumber (cm^-1);Counts"),
        (NM, 10 * np.log10(LED + 1e-6) - 20, "#YAxisUnit;dBm\n[Data]"),
    ],
    ids=["baseline", "clipped", "wild end", "cut to the line", "closing line", "THz", "wavenumbers", "dBm"],
)
def test_a_spectrum_as_it_is_exported_has_its_centre_and_width(export):
    middle, width, said = spectrum_of(*export)
    assert middle == pytest.approx(630, abs=0.3) and width == pytest.approx(15, rel=0.05) and "nm wide around 6" in said


@pytest.mark.parametrize(("x", "message"), [(range(2048), "pixel numbers"), (299792.458 / NM, "title with the unit")])
def test_a_spectrum_in_an_unstated_unit_is_refused(x, message):
    with pytest.raises(ValueError, match=message):
        spectrum_of(x, LED)


def nexus(frames, **fields):
    with h5py.File("scan.nx", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector.update(data=frames, **fields)
        detector.attrs["NX_class"] = "NXdetector"
    problem, notes = pj.io.Setup("scan.nx::entry/instrument/detector/data", series=True, object_size=8).load()
    light = np.fft.fftshift(np.asarray(problem.magnitudes) ** 2, (1, 2))
    return light * (1 if problem.data_unit is None else float(problem.data_unit) ** 2), problem, "\n".join(notes)


def test_an_image_key_gives_the_dark_and_the_empty_frames():
    keys, noise = np.array([2, 1, 0, 3, 0, 2, 1]), np.random.default_rng(0).random((7, 16, 16))
    light, problem, _ = nexus(np.array([300, 400, 100, 9])[keys][:, None, None] + noise, image_key=keys)
    assert problem.frames_with_object == 2 and light.mean(axis=(1, 2)) == pytest.approx([200, 200, 300], abs=0.2)


def test_a_flat_field_and_a_monitor_are_applied():
    rng, monitor = np.random.default_rng(0), np.array([0.5, 1, 1.5])
    frames, gain = rng.uniform(100, 200, (3, 16, 16)), rng.uniform(0.8, 1.2, (16, 16))
    recorded = frames * gain / gain.mean() * monitor[:, None, None]
    np.testing.assert_allclose(nexus(recorded, flatfield=1 / gain, monitor=7 * monitor)[0], frames, rtol=1e-5)
    np.testing.assert_allclose(nexus(recorded, data_white=90 * gain, monitor=monitor)[0], frames, rtol=1e-5)
    np.testing.assert_allclose(nexus(frames, flatfield=gain, flatfield_correction_applied=1)[0], frames, rtol=1e-5)


def test_a_pixel_that_is_hot_in_every_frame_is_left_out():
    frames = np.random.default_rng(0).poisson(np.random.default_rng(1).exponential(50, (12, 16, 16)))
    frames[:, 3, 5] += 3000
    _, problem, said = nexus(frames)
    assert "12 hot in every frame" in said and not np.fft.fftshift(problem.valid, (1, 2))[:, 3, 5].any()


def test_a_design_lies_as_the_masks_file_does():
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((5, 6))).repeat(2, 0).repeat(2, 1)
    np.save("slm.npy", phases)
    flags = {"mask_crop": (slice(2, 8), slice(0, 8)), "mask_bin": 2, "mask_transpose": True, "mask_flip": (0,)}
    setup = Conventions("y.npy", "slm.npy", mask_conjugate=True, **flags)
    modelled = oriented(setup, *read_masks(setup, None, []))[0][0]
    np.testing.assert_allclose(as_its_file_lies(modelled, setup), phases)
    assert np.sum(~np.isclose(as_its_file_lies(-modelled, setup), phases)) == 6 * 8


def test_stale_descriptions_and_a_corner_label_are_no_damage():
    frames = np.random.default_rng(0).integers(1, 250, (40, 32, 32), np.uint8)
    for options in ({}, {"imagej": True}, {"ome": True}):
        tifffile.imwrite("whole.tif", frames, **options)
        with Image.open("whole.tif") as image:
            image.crop((0, 0, 30, 22)).save("cropped.tif", description=image.tag_v2[270])
        np.testing.assert_array_equal(pj.io.read_array("cropped.tif"), frames[0, :22, :30])
    tifffile.imwrite("long.tif", frames, imagej=True, truncate=True)
    np.testing.assert_array_equal(pj.io.read_array("long.tif", frames=[3, 7], max_bytes=5000), frames[[3, 7]])
    Path("slm.csv").write_text("Y/X,0,1,2\n0,5,6,7\n1,8,9,4\n")
    assert pj.io.read_array("slm.csv").tolist() == [[5, 6, 7], [8, 9, 4]]


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_opens_at_its_finest_level_and_has_no_unwritten_frames(version):
    frames = np.random.default_rng(0).integers(1, 4000, (3, 16, 16), np.uint16)
    group = zarr.open_group("run.zarr", mode="w", zarr_format=version)
    for name, values in (("0", frames), ("1", frames[:, ::2, ::2])):
        group.create_array(name, shape=(4, *values.shape[1:]), chunks=(1, 8, 8), dtype="u2")[:3] = values
    pyramid = {"multiscales": [{"datasets": [{"path": "0"}, {"path": "1"}]}]}
    group.attrs.update(pyramid if version == 2 else {"ome": pyramid})
    np.testing.assert_array_equal(pj.io.read_array("run.zarr/", frames=slice(3)), frames)
    with pytest.raises(ValueError, match="never written"):
        pj.io.read_array("run.zarr")


def test_a_scan_whose_beam_is_off_the_middle_keeps_one_period():
    rng = np.random.default_rng(0)
    with h5py.File("scan.ptyd", "w") as file:
        file.create_group("meta").update(center=[15.5, 15.5], energy=8.0, distance=2.0, psize=[344e-6, 344e-6])
        file.update({"chunks/0/data": rng.poisson(9, (6, 32, 32)), "chunks/0/positions": rng.uniform(0, 3e-7, (6, 2))})
    with warnings.catch_warnings(action="ignore"):
        problem, notes = pj.io.Setup("scan.ptyd").load()
    assert "Zero frequency: at pixel (15, 15) (from the file)" in notes and problem.wave_shape == (32, 32)


def test_a_cut_hdf5_file_is_called_truncated():
    with h5py.File("whole.h5", "w") as file:
        file["data"] = np.ones((4, 32, 32))
    Path("cut.h5").write_bytes(Path("whole.h5").read_bytes()[:20000])
    with pytest.raises(ValueError, match="truncated"):
        pj.io.read_array("cut.h5")


@pytest.mark.slow
def test_a_printed_command_can_be_pasted_and_a_label_stays_text(cli):
    name = "slm mask (v2).tif"
    out = cli("plan", "--object-size", 8, "--constraint", "nonnegative", "--design", name)[1]
    assert shlex.split(out.split("use: ")[1])[:2] == ["--mask", name]
    assert cli("simulate", "--size", 8)[0] == 0
    assert json.loads(cli("reconstruct", "--config", "sample/setup.toml", "--json", "--no-picture")[1])["exit"] == 0
    problem = pj.io.Setup("sample/pattern.tif", "sample/mask.npy", constraint=pj.NonNegative()).load()[0]
    figure = pj.plot_result(problem, {"run_$a_b_c$.tif": pj.io.load_result("result.npz")})
    figure.savefig(io.BytesIO(), dpi=20)
    assert figure.axes[0].get_ylabel() == "run_$a_b_c$.tif"
