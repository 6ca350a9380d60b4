"""Geometry from flags, headers and set-up files."""

import json
from pathlib import Path

import fabio
import h5py
import jax
import numpy as np
import numpy_bench as bench
import pytest
import tifffile
from helpers import phases

import pumjax as pj
from pumjax._core import units
from pumjax.cli.arguments import parse, with_config
from pumjax.cli.common import setup_from

COUNTS = np.random.default_rng(0).integers(1, 99, (48, 50)).astype(np.int32)
DECTRIS = "# Pixel_size 172e-6 m x 170e-6 m\r\n# Wavelength 1.5400 A\r\n# Detector_distance 2.50000 m\r\n"


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("counts.npy", COUNTS)
    np.save("mask.npy", phases(np.random.default_rng(1), 20, 24))


def load(line, mask="--mask mask.npy"):
    argv = f"reconstruct {line} {mask} --constraint nonnegative".split()
    return setup_from(with_config(parse(argv), argv)).load()


@pytest.mark.parametrize(
    ("text", "metres"),
    [
        ("633nm", 633e-9),
        ("20 cm", 0.2),
        ("8um", 8e-6),
        ("8µm", 8e-6),
        ("1.5Å", 1.5e-10),
        ("-2e-3", -2e-3),
        (".5mm", 5e-4),
    ],
)
def test_lengths(text, metres):
    assert units.read_length(text) == metres


def test_flags_make_the_optics_and_the_run_says_where_each_came_from():
    problem, notes = load(
        "counts.npy --wavelength 633nm --distance 1.4cm --pixel 32um --detector-pixel 5.5um --pixelated"
    )
    assert isinstance(problem.optics, pj.FarField) and problem.optics.pixelated
    np.testing.assert_allclose(problem.optics.period, 633e-9 * 0.014 / 32e-6 / 5.5e-6, rtol=1e-6)
    assert {"Wavelength: 633 nm (as asked)", "Distance: 14 mm (as asked)"} <= set(notes)
    problem, notes = load("counts.npy --energy 12.398keV --distance 2m --detector-pixel 75um")
    assert problem.optics.wavelength == pytest.approx(1e-10, rel=1e-4)
    np.testing.assert_allclose(problem.optics.period, COUNTS.shape, rtol=1e-6)


def _cxi(path):
    with h5py.File(path, "w") as file:
        file["cxi_version"] = 160
        for name, value in {"data": COUNTS, "distance": 2.5, "x_pixel_size": 172e-6, "y_pixel_size": 170e-6}.items():
            file[f"entry_1/instrument_1/detector_1/{name}"] = value
        file["entry_1/instrument_1/source_1/energy"] = 6.62607015e-34 * 299792458 / 1.54e-10
        file["entry_1/data_1/data"] = h5py.SoftLink("/entry_1/instrument_1/detector_1/data")


def _nexus(path, unit="mm"):
    with h5py.File(path, "w") as file:
        file["entry/plot/data"] = COUNTS
        for name, value, word in (
            ("eiger/distance", 2500, unit),
            ("eiger/x_pixel_size", 172, "microns"),
            ("eiger/y_pixel_size", 170, "um"),
            ("ring/energy", 6, "GeV"),
            ("beam/incident_wavelength", 1.54, "angstrom"),
        ):
            file[f"entry/instrument/{name}"] = value
            file[f"entry/instrument/{name}"].attrs["units"] = word
        for name, kind in (("eiger", "NXdetector"), ("ring", "NXsource"), ("beam", "NXbeam")):
            file[f"entry/instrument/{name}"].attrs["NX_class"] = kind


def _cbf(path):
    header = {"_array_data.header_convention": "PILATUS_1.2", "_array_data.header_contents": DECTRIS}
    fabio.cbfimage.CbfImage(data=COUNTS, header=header).write(path)


def _edf(path):
    header = {"WaveLength": "1.54e-10", "SampleDistance": "2.5 m", "PSize_1": "172e-6", "PSize_2": "170e-6"}
    fabio.edfimage.EdfImage(data=COUNTS, header=header).write(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.cxi", _cxi),
        ("a.nxs", _nexus),
        ("a.cbf", _cbf),
        ("a.edf", _edf),
        ("a.tif", lambda path: tifffile.imwrite(path, COUNTS, description=DECTRIS, metadata=None)),
    ],
)
def test_headers_give_what_the_flags_leave_out(name, write):
    write(name)
    problem, notes = load(f"{name} --pixel 45nm")
    optics = problem.optics
    np.testing.assert_allclose(
        [optics.wavelength, optics.distance, *optics.detector_pixel], [1.54e-10, 2.5, 170e-6, 172e-6], rtol=1e-6
    )
    assert any(note.startswith("Distance: 2.5 m (from ") for note in notes)
    assert load(f"{name} --pixel 45nm --distance 2.4m")[0].optics.distance == pytest.approx(2.4)
    assert not isinstance(load(name)[0].optics, pj.FarField)


def test_missing_lengths_and_units_are_named():
    _nexus("a.nxs", unit="")
    with pytest.raises(ValueError, match=r"eiger/distance without a known unit. Give --distance"):
        load("a.nxs --pixel 45nm")
    with pytest.raises(ValueError, match=r"need the wavelength.*--wavelength"):
        load("counts.npy --near-field")


def test_a_cone_beam_is_scaled_to_a_plane_wave(public_file):
    path = public_file("formats/PETRAIII_P25_Near_Field_Ptycho.cxi", "doi:10.5281/zenodo.17899482")
    problem, notes = load(f"{path} --focus-distance 3.65mm", mask="")
    optics = problem.optics
    with h5py.File(path) as file:
        shifts = file["entry_1/data_1/translation"][()][:, 1::-1] / 178.66e-9
    np.testing.assert_allclose(problem.scan.shifts, shifts - shifts.min(axis=0), atol=0.01)
    assert problem.free_modulus and any("unknown beam" in note for note in notes)
    np.testing.assert_allclose([*optics.distance, *optics.pixel], [3.638e-3, 178.66e-9, 178.66e-9], rtol=1e-4)


def test_a_beam_off_the_middle_is_not_wrapped():
    problem, _ = load(
        "counts.npy --wavelength 633nm --distance 1.4cm --pixel 32um --detector-pixel 5.5um --center 20,25"
    )
    centred, valid = (np.fft.fftshift(x[0]) for x in (problem.magnitudes, problem.valid))
    assert centred.shape == (56, 50) and not valid[:8].any() and valid[8:].all()
    np.testing.assert_allclose(centred[8:] ** 2, COUNTS, rtol=1e-5)


def test_a_whole_slm_is_cropped_and_binned():
    grey = np.random.default_rng(2).integers(0, 256, (20, 24))
    np.save("slm.npy", np.pad(bench.finer(grey, 2), ((10, 10), (7, 7))))
    flags = (
        "counts.npy --mask-unit grey --mask-bin 2 --wavelength 633nm --distance 7mm --pixel 8um --detector-pixel 5.5um"
    )
    for crop in ("10:50,7:55", "40,48"):
        problem, notes = load(f"{flags} --mask-crop {crop}", "--mask slm.npy")
        np.testing.assert_allclose(problem.mask[0], np.exp(2j * np.pi * grey / 256), atol=1e-6)
        assert "Pixel: 16 µm (as asked, binned by 2)" in notes and not any("Warning" in note for note in notes)
    assert any("not flat" in note for note in load(f"{flags} --mask-crop 10:50,6:54", "--mask slm.npy")[1])
    for crop, message in (("10:51,7:55", "no whole superpixels"), ("10:90,7:55", "does not lie inside the 60x62")):
        with pytest.raises(ValueError, match=message):
            load(f"{flags} --mask-crop {crop}", "--mask slm.npy")


def test_a_set_up_file_is_relative_to_itself_and_flags_override_it():
    Path("run").mkdir()
    Path("run/a.toml").write_text(
        "patterns = '../counts.npy'\nmask = ['../mask.npy']\ndelta = 0.1\n[optics]\nenergy = '1.9587eV'\n"
        "distance = 0.014\npixel = '32um'\ndetector_pixel = ['5.5um', '5.4um']\npixelated = true\n"
    )
    problem, _ = load("--config run/a.toml", mask="")
    assert problem.optics.pixelated and problem.optics.wavelength == pytest.approx(633e-9, rel=1e-4)
    problem, _ = load("--config run/a.toml --no-pixelated --delta 0.2 --wavelength 640nm", mask="")
    assert not problem.optics.pixelated and problem.delta.item() == pytest.approx(0.2)
    assert problem.optics.wavelength == pytest.approx(640e-9) and problem.optics.detector_pixel[1] == np.float32(5.4e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wavelenght = '633nm'", "unknown key 'wavelenght'. Did you mean 'wavelength'"),
        ("pixel = 8um", "not valid TOML"),
        ("pixel = '8 furlongs'", "bad pixel.*not a length"),
        ("pixel = '6,5um'", "use a point for decimals"),
        ("pixelated = 'yes'", "neither true nor false"),
        ("method = 'hio'", "none of joint"),
        ("wavelength = '1nm'\nenergy = '1keV'", "sets wavelength twice"),
        ("version = 2", "too new"),
        ("delta = 0.1", "No patterns"),
    ],
)
def test_a_bad_set_up_file_is_refused(text, message):
    Path("a.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load("--config a.toml")


@pytest.mark.parametrize("name", ["a.npz", "a.cxi"])
@pytest.mark.slow
def test_simulate_writes_a_set_up_and_results_keep_the_geometry(cli, name):
    out = cli(
        *[
            "simulate",
            "--size",
            "20",
            "--near-field",
            "--wavelength",
            "633nm",
            "--distance",
            "2mm,3mm",
            "--pixel",
            "8um",
            "--json",
        ]
    )[1]
    assert json.loads(out)["command"] == "pumjax reconstruct --config sample/setup.toml"
    assert cli("reconstruct", "--config", "sample/setup.toml", "-o", name)[0] == 0
    result = pj.io.load_result(name)
    assert pj.relative_error(result.object, np.load("sample/truth.npz")["object"]) < 1e-3
    assert isinstance(result.optics, pj.NearField)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.optics)), [633e-9, 2e-3, 3e-3, 8e-6, 8e-6], rtol=1e-6)
