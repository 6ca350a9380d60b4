"""Files as labs have them: flags, absent data, interpretations, and series."""

import gzip
import os
import resource
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import fabio
import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from astropy.io import fits
from helpers import phases
from PIL import Image
from writers import FRAMES, STACKS, cxi

import pumjax as pj
from pumjax.cli import common

read = pj.io.read_array
RNG = np.random.default_rng(0)
X = RNG.permutation(3 * 20 * 24).reshape(3, 20, 24).astype(np.uint16) + 5
GREY = RNG.integers(0, 256, (20, 24)).astype(np.uint8)
COLUMN = np.indices((20, 24))[1] == 7


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("mask.npy", phases(RNG, 6, 6))


def load(patterns, masks=1, **options):
    """Return the centred intensities, NaN where unmeasured, and the notes."""
    problem, notes = pj.io.Setup(patterns, ["mask.npy"] * masks, constraint=pj.NonNegative(), **options).load()
    light = np.where(
        True if problem.valid is None else problem.valid, np.asarray(problem.magnitudes, float) ** 2, np.nan
    )
    return np.fft.fftshift(light, range(1, light.ndim)).squeeze(), "\n".join(notes)


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "flag"),
    [
        ("u2", 4095),
        ("u2", 65520),
        ("f4", 65535),
        ("i4", 2**31 - 1),
        ("f8", 2**32 - 1),
        ("f4", 2**32 - 1),
        ("u4", 2**32 - 2),
    ],
)
def test_saturation_and_gaps_in_any_type(dtype, flag):
    for name in ("a.npy", "a.tif"):
        FRAMES[name](Path(name), np.where(COLUMN, flag, X[0].astype(float)).astype(dtype))
        same(load(name)[0], np.where(COLUMN, np.nan, X[0]))


def test_a_gap_among_negative_pixels_and_few_photons_that_are_no_pile_up():
    frame = np.where(COLUMN, -1, X[0].astype(int))
    frame[3, 3], frame[5, 12] = -3, -1
    np.save("a.npy", frame)
    np.save("few.npy", np.minimum(RNG.poisson(0.3, (20, 24)), 1))
    assert (np.isnan(load("a.npy")[0]) == COLUMN).all() and not np.isnan(load("few.npy")[0]).any()


def test_saturation_and_dummies_from_headers_and_flags():
    cutoff = {
        "_array_data.header_convention": "PILATUS_1.2",
        "_array_data.header_contents": "# Count_cutoff 1023 counts",
    }
    fabio.cbfimage.CbfImage(data=X[0].astype("i4"), header=cutoff).write("a.cbf")
    tifffile.imwrite("a.tif", X[0], extratags=[(281, "H", 1, 1023, True)])
    fits.PrimaryHDU(X[0], fits.Header({"SATURATE": 1023})).writeto("a.fits")
    STACKS["a.nxs"](Path("a.nxs"), X[0])
    with h5py.File("a.nxs", "a") as file:
        file["entry/instrument/detector/saturation_value"] = 1023
    np.save("a.npy", X[0])
    for name in ("a.cbf", "a.tif", "a.fits", "a.nxs", "a.npy"):
        same(load(name, saturation=1023 if name == "a.npy" else None)[0], np.where(X[0] >= 1023, np.nan, X[0]))
    assert "Flat field: the file's own applied" in load("a.nxs")[1]
    fabio.edfimage.EdfImage(data=np.where(COLUMN, -10.05, X[0]), header={"Dummy": -10, "DDummy": 0.1}).write("a.edf")
    same(load("a.edf")[0], np.where(COLUMN, np.nan, X[0]))


@pytest.fixture
def with_hot_pixels(cli):
    """Reconstruct a frame with two hot pixels. Returns the exit status, the output and the error."""
    cli("simulate", "--size", 24, "--photons", 1e5)
    frame = tifffile.imread("sample/pattern.tif")
    frame[5, 7] = frame[40, 9] = 1.5 * frame.max()
    tifffile.imwrite("sample/pattern.tif", frame)

    def run(*flags):
        status, out, _ = cli("reconstruct", "--config", "sample/setup.toml", "--no-picture", "--overwrite", *flags)
        return status, out, pj.relative_error(np.load("result.npz")["object"], np.load("sample/truth.npz")["object"])

    return run


@pytest.mark.slow
def test_hot_pixels_are_found_from_the_misfit(with_hot_pixels):
    _, out, error = with_hot_pixels()
    assert "cosmic rays: 2 left out" in out and error < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--prior", "smooth"), ("--method", "drer")], ids=["joint", "prior", "drer"])
def test_a_refit_that_is_cut_short_keeps_the_first_fit(with_hot_pixels, flags, monkeypatch):
    first, calls = with_hot_pixels("--keep-outliers", *flags)[2], []
    assert with_hot_pixels("--resume", "result.npz", "--max-steps", 10, *flags)[2] < 1.2 * first

    def interrupt_the_second(*args, **options):
        calls.append(1)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return pj.solve(*args, **options)

    monkeypatch.setattr(common, "solve", interrupt_the_second)
    status, _, error = with_hot_pixels(*flags)
    assert status == 130 and error < 1.2 * first


def master(parts, **fields):
    with h5py.File("master.h5", "w") as file:
        for number, part in enumerate(parts, 1):
            with h5py.File(f"d{number}.h5", "w") as data:
                data["entry/data/data"] = part
            file[f"entry/data/data_{number:06}"] = h5py.ExternalLink(f"d{number}.h5", "entry/data/data")
        file["entry/data"].attrs["NX_class"] = "NXdata"
        file.require_group("entry/instrument/detector").attrs["NX_class"] = "NXdetector"
        for name, value in fields.items():
            file[f"entry/instrument/detector/{name}"] = value


def test_an_eiger_master_with_several_files_and_masks():
    bad = X[:, None] < 30
    master(
        [X[:2], X[2:]],
        **{"pixel_mask": bad[0, 0] * 2, "pixel_mask_2": bad[1, 0] * 4, "detectorSpecific/pixel_mask": COLUMN * 1},
    )
    same(load("master.h5", 3)[0], np.where(bad[0] | bad[1] | COLUMN, np.nan, X))
    np.testing.assert_array_equal(read("master.h5", frames=[1, 2]), X[1:])
    Path("d2.h5").unlink()
    with pytest.raises(ValueError, match=r"d2.h5.*missing"):
        read("master.h5")


@pytest.mark.slow
def test_sound_hdf5_files_are_not_called_damaged():
    master([X[:1]] * 300)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 100, limits[1]))  # noqa: PTH208
    try:
        np.testing.assert_array_equal(read("master.h5"), np.repeat(X[:1], 300, axis=0))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    with h5py.File("a.h5", "w") as file:
        file["data"], file[b"temp\xb0C"] = X, 1.0
        file.flush()
        other = subprocess.run(
            [sys.executable, "-c", "import pumjax.io as io; io.read_array('a.h5')"], capture_output=True
        )
    assert b"is in use" in other.stderr and np.array_equal(read("a.h5"), X)


@pytest.mark.parametrize(
    ("version", "creator", "flags"), [(130, "", ~COLUMN), (140, "PyNX", COLUMN), (160, "", COLUMN)]
)
def test_cxi_masks_of_each_version_and_of_the_detector_too(version, creator, flags):
    cxi("a.cxi", X[0] + 3, mask=flags.astype("i4"), data_type="intensities")
    with h5py.File("a.cxi", "a") as file:
        file["cxi_version"][()], file.attrs["creator"] = version, creator
        file["entry_1/instrument_1/detector_1/mask"] = (X[0] < 30) * 0x8 | (version == 130)
        file["entry_1/instrument_1/detector_1/data_dark"] = np.full((20, 24), 3)
    same(load("a.cxi")[0], np.where(COLUMN | (X[0] < 30), np.nan, X[0]))


def test_nexus_scaling_is_applied():
    STACKS["a.nxs"](Path("a.nxs"), X[0])
    with h5py.File("a.nxs", "a") as file:
        file["entry/plot/offset"], file["entry/plot/scaling_factor"] = -5, 0.5
    same(read("a.nxs::entry/plot/counts"), (X[0] - 5) / 2)


def test_absent_data_are_never_zeros():
    with h5py.File("part.h5", "w") as file:
        frames = file.create_dataset("x", X.shape, "u2", chunks=(1, 10, 24))
        frames[0], frames[1, :10] = X[0], X[1, :10]
    same(read("part.h5", frames=[0, 1]), np.where(np.arange(40).reshape(2, 20, 1) < 30, X[:2], np.nan))
    with pytest.raises(ValueError, match="no data in frame 2"):
        read("part.h5")
    with h5py.File("whole.h5", "w") as file:
        file["x"] = X[0, :10]
    for source, message in (("whole.h5:x", None), ("whole.h5:gone", "gone"), ("raw/whole.h5:x", "raw/whole.h5")):
        layout = h5py.VirtualLayout((20, 24), "u2")
        layout[:10] = h5py.VirtualSource(*source.split(":"), shape=(10, 24))
        with h5py.File("virtual.h5", "w") as file:
            file.create_virtual_dataset("data", layout)
        if message is None:
            same(read("virtual.h5"), np.where(np.arange(20)[:, None] < 10, X[0], np.nan))
        else:
            with pytest.raises(ValueError, match=f"{message}, which is missing"):
                read("virtual.h5")


def test_an_ome_set_is_read_once_and_whole():
    uuid = "urn:uuid:0000000{}-0000-0000-0000-000000000000".format
    planes = "".join(
        f'<TiffData FirstT="{k}" IFD="0" PlaneCount="1"><UUID FileName="f{k}.ome.tif">{uuid(k)}</UUID></TiffData>'
        for k in (0, 1)
    )
    for k in (0, 1):
        sizes = 'SizeX="24" SizeY="20" SizeZ="1" SizeC="1" SizeT="2"'
        pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}><Channel SamplesPerPixel="1"/>{planes}</Pixels>'
        text = f'<?xml version="1.0"?><OME UUID="{uuid(k)}"><Image ID="Image:0">{pixels}</Image></OME>'
        tifffile.imwrite(f"f{k}.ome.tif", X[k], description=text, metadata=None)
    for names in ("f*.ome.tif", "f1.ome.tif"):
        np.testing.assert_array_equal(read(names), X[:2])
    Path("f1.ome.tif").unlink()
    with pytest.raises(ValueError, match=r"f1.ome.tif is missing"):
        read("f0.ome.tif")


PICTURES = {
    "palette.tif": lambda name: Image.fromarray(GREY).convert("RGB").quantize(256).save(name),
    "white-is-zero.tif": lambda name: tifffile.imwrite(name, 255 - GREY, photometric="miniswhite"),
    "planar.tif": lambda name: tifffile.imwrite(name, np.stack([GREY] * 3), photometric="rgb", planarconfig="separate"),
    "alpha.tif": lambda name: Image.fromarray(GREY).convert("LA").save(name),
    "signed.tif": lambda name: tifffile.imwrite(
        name, GREY + np.uint16(32768), description="ImageJ=1.54f\ncf=0\nc0=-32768.0\nc1=1.0\n", metadata=None
    ),
    "green.png": lambda name: Image.fromarray(np.dstack([0 * GREY, GREY, 0 * GREY])).save(name),
    "a.bmp": lambda name: Image.fromarray(GREY).save(name),
    "12-bit.pgm": lambda name: Path(name).write_bytes(b"P5 24 20 4095\n" + GREY.astype(">u2").tobytes()),
    "cell.mat": lambda name: scipy.io.savemat(name, {"c": np.array([GREY, "a note"], object)}),
    "sparse.mat": lambda name: scipy.io.savemat(name, {"s": scipy.sparse.csc_matrix(GREY.astype(float))}),
    "v73-cell.mat": lambda name: hdf5storage.savemat(name, {"c": [GREY, "a note"]}, store_python_metadata=False),
}


@pytest.mark.parametrize("name", PICTURES)
def test_values_are_what_the_file_means(name):
    PICTURES[name](name)
    np.testing.assert_array_equal(read(name), GREY)


def test_channels_gzip_and_a_struct_beside_an_array():
    colours = (X // 6).astype(np.uint8)
    Image.fromarray(np.dstack(colours)).save("a.png")
    np.testing.assert_array_equal(read("a.png", channel="blue"), colours[2])
    np.testing.assert_array_equal(read("a.png", channel="all"), colours)
    for name in ("a.edf", "a.cbf", "a.fits"):
        FRAMES[name](Path(name), X[0])
        Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
        np.testing.assert_array_equal(read(f"{name}.gz"), X[0])
    scipy.io.savemat("a.mat", {"run": {"light": X[0]}, "dark": X[1]})
    with pytest.raises(ValueError, match=r"run/light \(20, 24\), dark"):
        read("a.mat")


def test_hyperstacks_slices_and_several_darks():
    tifffile.imwrite("hyper.tif", np.stack([X, X + 1]), imagej=True, metadata={"axes": "TZYX"})
    same(load("hyper.tif", 2, frames=[1, 3])[0], [X[1], X[0] + 1])
    for index, frame in enumerate(X):
        np.save(f"slice{index}.npy", frame)
        np.save(f"dark{index}.npy", np.full(frame.shape, 2.0 * index))
    same(load("slice*.npy", 3, dark="dark?.npy")[0], X - 2.0)
    np.save("mask.npy", phases(RNG, 2, 6, 6))
    same(load("slice*.npy", ndim=3)[0], X)


def test_repeated_and_bracketed_frames_merge():
    np.save("a.npy", np.concatenate([X, X[:1]]))
    same(load("a.npy", 2, average=2)[0], [(X[0] + X[1]) / 2, (X[2] + X[0]) / 2])
    np.save("b.npy", np.minimum([X[0], 8 * X[0]], 4095))
    for exposure in ((1, 8), "auto"):
        same(load("b.npy", average=2, exposure=exposure)[0], X[0])
    with pytest.raises(ValueError, match="no whole groups of 3"):
        load("a.npy", average=3)


def test_messages_name_the_true_cause_and_are_safe_to_paste():
    row, column = np.ogrid[-10:10, -12:12]
    np.save("stop.npy", np.where(row**2 + column**2 < 20, 1, X[0]))
    assert "probably wrong" not in load("stop.npy")[1]
    np.save("mask.npy", X[0, :6, :6] * 40)
    assert "far above --grey-levels 256" in load("stop.npy", mask_unit="grey")[1]
    with h5py.File("my scan.h5", "w") as file:
        file["a $(b)"], file["z\x1b[31m"] = X[0], X[1]
    with pytest.raises(ValueError, match="several arrays") as caught:
        read("my scan.h5")
    assert shlex.split(str(caught.value).split("like this: ")[1]) == ["my scan.h5::a $(b)"] and "\x1b" not in str(
        caught.value
    )


@pytest.mark.parametrize("spelling", ["~/mask.npz", "link.npz", "hard.npz", "m*.npz", "a::b.npz"])
def test_an_input_is_never_replaced_under_any_spelling(cli, spelling, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    np.savez("mask.npz", phases(RNG, 6, 6))
    Path("link.npz").symlink_to("mask.npz")
    for name in ("hard.npz", "a::b.npz"):
        os.link("mask.npz", name)
    status, _, err = cli("reconstruct", "y.npy", f"--mask={spelling}", "-o", "mask.npz", "--overwrite")
    assert status == 2 and "one of the input files" in err
