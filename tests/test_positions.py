"""Positions and geometry as tables, NeXus, CXI and other programs' files state them."""

import errno
import itertools
from pathlib import Path

import fabio
import h5py
import numpy as np
import pytest
from helpers import phases

import pumjax as pj
from pumjax.cli import reconstruct as command
from pumjax.io.formats.atomic import writing

PLACES = np.array([(0, 0), (2, 7), (7, 1), (5, 4), (1, 3), (6, 6), (3, 0), (4, 5), (7, 5)])  # Row and column.
FRAMES = 1 + np.random.default_rng(0).random((9, 32, 24))
PITCH = 1e-9 / (50e-6 * np.array([32, 24]))  # The object's pixels are not square.
METRES, OPTICS = PLACES * PITCH, {"wavelength": 1e-9, "distance": 1.0, "detector_pixel": 50e-6}
XYZ = np.c_[METRES[:, ::-1], np.zeros(9)]


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", FRAMES)
    np.save("plate.npy", phases(np.random.default_rng(1), 12, 12))


def notes_of(patterns, expected=PLACES, **flags):
    """Check the positions, and return what the run says."""
    problem, notes = pj.io.Setup(patterns, "plate.npy", **OPTICS | {"object_shifts": "auto"} | flags).load()
    np.testing.assert_allclose(problem.scan.shifts, expected - expected.min(axis=0), atol=1e-3)
    return "\n".join(notes)


TABLES = {
    "": PLACES,
    "x|y": PLACES[:, ::-1],
    "column|row": PLACES[:, ::-1],
    "PosY (um)|PosX (um)": 1e6 * METRES,
    "x [µm]|y [µm]|z [µm]": 1e6 * XYZ,
    "frame|time|x_um|y_um": np.c_[range(9), 0.5 * np.arange(9), 1e6 * XYZ[:, :2]],
}


@pytest.mark.parametrize("title", TABLES)
def test_a_table_means_the_same_however_it_is_written(title):
    styles = itertools.product([",", ";", "\t", " "], ".,", ["", "# "], ["", "stage was stuck"])
    for (mark, point, comment, remark), end in zip(styles, itertools.cycle(["\n", "\r\n", "\r"])):
        if mark == point:
            continue
        lines = [mark.join(f"{x:.5f}".replace(".", point) for x in row) for row in TABLES[title]]
        lines[4] += (mark + remark) * bool(remark)
        titles = [comment + title.replace("|", mark) + (mark + "remark") * bool(remark)] * bool(title)
        Path("table.txt").write_bytes(end.join(titles + lines).encode())
        notes_of("frames.npy", object_shifts="table.txt")


def test_the_flag_swaps_a_titled_table_once_and_can_forbid_it():
    np.savetxt("xy.txt", PLACES[:, ::-1], header="x y")
    notes_of("frames.npy", object_shifts="xy.txt", shift_transpose=True)
    notes_of("frames.npy", PLACES[:, ::-1], object_shifts="xy.txt", shift_transpose="never")
    notes_of("frames.npy", object_shifts=1e6 * METRES[:, ::-1], shift_transpose=True, shift_unit="um")


@pytest.mark.parametrize("table", [METRES.T, XYZ, XYZ.T, METRES.reshape(3, 3, 2), XYZ.reshape(3, 3, 3)])
def test_a_table_may_have_any_layout(table):
    np.save("table.npy", table)
    notes_of("frames.npy", object_shifts="table.npy", shift_unit="m")


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("x (furlong),y (furlong)\n" + "1,2\n" * 9, {}, "unknown unit"),
        ("x (mm),y (mm)\n" + "1,2\n" * 9, {"shift_unit": "um"}, "table.csv.*must name one unit"),
        ("1,2\n" * 8 + "3,x4\n", {}, "table.csv.*line 9"),
        ("1,2\n" * 6 + "nan,2\n4,5\n6,7\n", {}, "Pattern 6.*table.csv"),
        ("x,y\nn/a,2\n" + "1,2\n" * 8, {}, "'n/a' in line 2"),
        ("1,2\n" * 10, {}, "table.csv has 10 entries for 9"),
        ("1e-6,2e-6\n3e-6,0\n0,0\n" * 3, {}, "table.csv.*--shift-unit"),
    ],
)
def test_a_bad_table_is_named(text, flags, message):
    Path("table.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        notes_of("frames.npy", object_shifts="table.csv", **flags)


@pytest.mark.parametrize(
    "text",
    [
        "0.0002\n0.00035\n0.0005\n",
        "0,0002\r\n0,00035\r\n0,0005\r\n",
        "2e-4 3.5E-4 +5e-4",
        "z (mm)\n0,2\n0,35\n0,5\n",
        "# distance_um\n200\n350\n500\n",
        "file;z [mm];remark\na.tif;0,2;first one\nb.tif;0,35\nc.tif;0,5;\n",
        "z\n[mm]\n0.2\n0.35\n0.5\n",
        "remark,z (mm),who\nfirst one,0.2,me\n,0.35,me\nat 3 pm,0.5,you\n",
        "n,z (mm)\n1,0.2\n2,0.35\n3,0.5\n",
    ],
)
def test_distances_mean_the_same_however_they_are_written(text):
    Path("z.csv").write_text(text)
    setup = pj.io.Setup(
        "frames.npy", frames=[0, 1, 2], distance="z.csv", wavelength=633e-9, pixel=8e-6, near_field=True
    )
    np.testing.assert_allclose(setup.load()[0].optics.distance, [2e-4, 3.5e-4, 5e-4], rtol=1e-6)


def cxi(translation=XYZ, energy=1.98644586e-16, data="instrument_1/detector_1", **fields):
    with h5py.File("scan.cxi", "w") as file:
        file["cxi_version"], file[f"entry_1/{data}/data"] = 150, FRAMES
        detector = file.require_group("entry_1/instrument_1/detector_1")
        detector.update(distance=1.0, x_pixel_size=50e-6, y_pixel_size=50e-6, **fields)
        file["entry_1/instrument_1/source_1/energy"] = energy
        file["entry_1/sample_1/geometry_1/translation"] = translation
    return "scan.cxi"


def nexus(name="scan.nxs", frames=FRAMES, **fields):
    """Each field is its path, its values and its attributes."""
    with h5py.File(name, "w") as file:
        file["entry/instrument/detector/data"] = frames
        file["entry/instrument/detector"].attrs["NX_class"] = "NXdetector"
        for path, values, marks in fields.values():
            file.create_dataset(f"entry/{path}", data=values).attrs.update(marks)
    return f"{name}::entry/instrument/detector/data"


def stage(axis, values, name=None, **marks):
    return f"sample/transformations/{name or axis}", 1e3 * values, {"units": "mm"} | marks


def test_stated_axes_are_honoured():
    up, mirrored = np.array([[0, 1.0, 0], [-1, 0, 0]]), PLACES * [-1, 1]
    for basis, data in ((up.T, "data_1"), (np.tile(up, (9, 1, 1)), "instrument_1/detector_1")):
        notes_of(cxi(basis_vectors=basis, data=data), mirrored)
    x, y = stage("x", XYZ[:, 0]), stage("y", XYZ[:, 1])
    backwards = stage("x", -XYZ[:, 0], "samx", transformation_type="translation", vector=(-1, 0, 0))
    notes_of(nexus(x=backwards, y=y))
    slow, fast = (
        (f"instrument/detector/module/{n}_pixel_direction", 1.0, {"vector": v})
        for n, v in zip(("slow", "fast"), up, strict=True)
    )
    notes_of(nexus(x=x, y=y, slow=slow, fast=fast), mirrored)


def test_stages_may_have_any_layout():
    for shape, frames in (((3, 3), FRAMES.reshape(3, 3, 32, 24)), ((9, 1, 1), FRAMES)):
        notes_of(nexus(frames=frames, x=stage("x", XYZ[:, 0].reshape(shape)), y=stage("y", XYZ[:, 1].reshape(shape))))
    notes_of([nexus(f"{n}.nxs", FRAMES[n], x=stage("x", XYZ[n, 0]), y=stage("y", XYZ[n, 1])) for n in range(9)])


def test_what_is_not_honoured_gets_a_note_and_a_missing_unit_is_named():
    assert "tilt (basis_vectors)" in notes_of(cxi(basis_vectors=[[0, -1, 0.2], [-1, 0, 0]]))
    assert "11 positions for 9 frames" in notes_of(cxi(np.r_[XYZ, XYZ[:2]]))
    turn = "instrument/detector/transformations/arm", 20.0, {"transformation_type": "rotation", "units": "deg"}
    assert "tilt" in notes_of(nexus(x=stage("x", XYZ[:, 0]), y=stage("y", XYZ[:, 1]), turn=turn))
    assert "--center" in notes_of(cxi(beam_center_x=3.0)) and "--center" not in notes_of("scan.cxi", center=(16, 12))
    fabio.edfimage.EdfImage(data=FRAMES[0], header={"Center_1": "3"}).write("a.edf")
    assert any("Center_1" in note for note in pj.io.Setup("a.edf", "plate.npy", constraint=pj.NonNegative()).load()[1])
    notes_of(cxi(1e3 * XYZ), shift_unit="mm")
    with pytest.raises(ValueError, match=r"energy without a known unit.*--energy"):
        notes_of(cxi(energy=1239.84), wavelength=None)
    with pytest.raises(ValueError, match="has only 7"):
        notes_of(cxi(XYZ[:7]))


def pynx():
    cxi(XYZ.T, dark=np.full((32, 24), 0.5), basis_vectors=[[0, -50e-6, 0], [-50e-6, 0, 0]])
    with h5py.File("scan.cxi", "r+") as file:
        file["entry_1/instrument_1/detector_1"].attrs["NX_class"] = "NX_detector"
        file["entry_1/instrument_1/detector_1/data"][...] += 0.5
    return "scan.cxi"


def ptylab(encoder=METRES, **more):
    with h5py.File("scan.hdf5", "w") as file:
        file.update(ptychogram=FRAMES, encoder=encoder, wavelength=[1e-9], zo=[[1.0]], dxd=50e-6, **more)
    return "scan.hdf5"


def ptypy():
    with h5py.File("scan.ptyd", "w") as file:
        file.create_group("meta").update(energy=1.23984198, distance=1.0, psize=[50e-6] * 2, center=[16.0, 12.0])
        for number, rows in zip((0, 2, 10), np.split(np.arange(9), [4, 6]), strict=True):
            weights = np.arange(32 * 24).reshape(32, 24) + 0 * FRAMES[rows]  # The first pixel has none.
            file.create_group(f"chunks/{number}").update(data=FRAMES[rows], positions=METRES[rows], weights=weights)
    return "scan.ptyd"


@pytest.mark.parametrize("write", [pynx, ptylab, lambda: ptylab(METRES[:, ::-1].T * [[1], [-1]], orientation=5), ptypy])
def test_other_programs_scans_open_with_no_flags(write):
    problem = pj.io.Setup(write()).load()[0]
    np.testing.assert_allclose(problem.scan.shifts, PLACES, atol=1e-3)
    np.testing.assert_allclose(problem.optics.pixel, PITCH, rtol=1e-5)
    expected = FRAMES * (np.arange(32 * 24).reshape(32, 24) >= (write is ptypy))
    np.testing.assert_allclose(np.fft.fftshift(problem.magnitudes, (1, 2)) ** 2, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_full_disk_names_the_file_and_loses_no_fit(cli, monkeypatch, tmp_path):
    def on_full_disk(path, *args, **options):
        if path.parent != tmp_path / "spare":
            with writing(path, False):
                raise OSError(errno.ENOSPC, "No space left on device")
        pj.io.save_result(path, *args, **options)

    (tmp_path / "spare").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "spare"))
    assert cli("simulate", "--size", 24)[0] == 0
    flags = "reconstruct", "--config", "sample/setup.toml"
    monkeypatch.setattr(command, "save_picture", on_full_disk)
    status, _, said = cli(*flags)
    assert status == 4 and "result.png could not be written (No space" in said and "safe in result.npz" in said
    monkeypatch.setattr("pumjax.cli.result_file.save_result", on_full_disk)
    status, _, said = cli(*flags, "-o", "other.npz")
    (spare,) = Path("spare").iterdir()
    assert status == 4 and "other.npz could not" in said and spare.name in said and not Path("other.npz").exists()
    assert pj.io.load_result(spare).verdict == pj.Verdict.GOOD
