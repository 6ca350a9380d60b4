"""No measurement is replaced, no fit is lost to its surroundings, and what a file states is applied."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

import pumjax as pj
from pumjax.cli.common import deferred_interrupt
from pumjax.io.ownership import check_is_ours


def test_a_disk_that_refuses_chmod_still_takes_the_file(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    path, mask = tmp_path / "mask.png", np.exp(1j * np.arange(16.0).reshape(4, 4))
    pj.io.save_mask(path, mask)
    before = path.read_bytes()
    monkeypatch.setattr(os, "chmod", refuse)
    pj.io.save_mask(path, mask.conj(), overwrite=True)
    assert path.read_bytes() != before


def test_no_command_replaces_a_measurement(cli):
    tifffile.imwrite("cells.tif", np.ones((8, 8), np.uint8))
    before = Path("cells.tif").read_bytes()
    pj.io.save_result("cells.npz", pj.io.load_result(next(Path(__file__).parent.rglob("result*.npz"))))
    for command in ("images cells.npz", "plan --object cells.tif --design cells.tif", "reconstruct y.npy -o cells.tif"):
        status, _, said = cli(*command.split(), "--overwrite")
        assert status == 2 and "Choose another name" in said and Path("cells.tif").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("scan.npz", "reconstruct y.npy -o scan.npz"),
        ("scan.cxi", "reconstruct y.npy -o scan.cxi"),
        ("dark.png", "reconstruct y.npy -o dark.npz"),
        ("dark.png", "demo -o dark.png"),
        ("dark.png", "plan --design dark.png"),
        ("pattern.tif", "plan --design pattern.tif"),
        ("pattern.tif", "simulate --size 8 -o ."),
        ("lab/mask.npy", "simulate --size 8 -o lab"),
        ("notes/setup.toml", "simulate --size 8 -o notes"),
    ],
)
def test_nor_one_that_the_command_does_not_read(cli, name, command):
    frame = np.ones((8, 8), np.uint8)
    np.savez("scan.npz", frames=frame)
    with h5py.File("scan.cxi", "w") as file:
        file["entry_1/data_1/data"] = frame
    for picture in ("dark.png", "pattern.tif"):
        Image.fromarray(frame).save(picture)
    for folder in ("lab", "notes"):
        Path(folder).mkdir()
    np.save("lab/mask.npy", frame)
    Path("notes/setup.toml").write_text("delta = 0.3")
    before = Path(name).read_bytes()
    status, _, said = cli(*command.split(), "--overwrite")
    assert status == 2 and "may be a measurement" in said and Path(name).read_bytes() == before


def test_our_own_files_may_be_replaced(tmp_path):
    for name in ("mask.png", "mask.tif", "mask.bmp"):
        pj.io.save_mask(tmp_path / name, np.ones((4, 4), complex))
    pj.io.save_mask(tmp_path / "masks.tif", np.ones((2, 4, 4), complex))
    stored = list(Path(__file__).parent.glob("data/result*"))
    assert {path.suffix for path in stored} >= {".npz", ".cxi"}
    for path in [*tmp_path.iterdir(), *stored]:
        assert check_is_ours(path) is None


def test_two_hangups_only_ask_to_stop():
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with deferred_interrupt() as stop:
        signal.raise_signal(signal.SIGHUP)
        signal.raise_signal(signal.SIGHUP)
    signal.signal(signal.SIGHUP, before)
    assert stop.is_set()


@pytest.mark.slow
def test_a_closed_pipe_costs_no_fit(cli):
    assert cli("simulate", "--size", 16)[0] == 0
    reader, writer = os.pipe()
    os.close(reader)
    command = [
        sys.executable,
        "-m",
        "pumjax",
        "reconstruct",
        "--config",
        "sample/setup.toml",
        "--no-picture",
        "--no-cache",
    ]
    status = subprocess.run([*command, "-o", "kept.npz"], stdout=writer, stderr=writer).returncode
    os.close(writer)
    assert status == 0 and pj.io.load_result("kept.npz").verdict == pj.Verdict.GOOD


def test_a_plan_too_large_is_refused_with_its_size(cli):
    status, _, said = cli("plan", "--constraint", "nonnegative", "--object-size", 16, "--detector", 400000)
    assert status == 2 and "GiB" in said


@pytest.mark.filterwarnings("ignore::pumjax.UniquenessWarning")
def test_the_empty_frame_gets_the_dark_frame_and_the_bad_pixels_of_the_patterns_file(tmp_path):
    frame, bad = 300 + np.random.default_rng(0).random((16, 16), np.float32), np.eye(16, dtype=np.uint32)
    with h5py.File(tmp_path / "frames.cxi", "w") as file:
        file["cxi_version"] = 160
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector.update(data=np.stack([frame, frame]), data_dark=np.full((16, 16), 100.0), mask=bad)
        file["entry_1/data_1/data"] = h5py.SoftLink(detector["data"].name)
    tifffile.imwrite(tmp_path / "empty.tif", frame)
    problem, _ = pj.io.Setup(tmp_path / "frames.cxi", empty=tmp_path / "empty.tif", series=True, object_size=8).load()
    np.testing.assert_allclose(problem.magnitudes[-1], problem.magnitudes[0], rtol=1e-5)
    assert (~np.asarray(problem.valid)[-1]).sum() == 16


@pytest.mark.parametrize("distance", [3e-3, 4.2e-3, -5e-3])
def test_the_sharpest_plane_may_lie_beyond_the_first_range(distance):
    (y, x), square = np.indices((192, 192)), np.fft.fftfreq(192, 8e-6) ** 2
    block = np.exp(1j * ((abs(y - 96) < 8) & (abs(x - 94) < 10)))
    blurred = np.fft.ifft2(np.fft.fft2(block) * np.exp(-1j * np.pi * 550e-9 * distance * np.add.outer(square, square)))
    found = pj.sharpest_plane(blurred[64:-64, 64:-64], pj.NearField(550e-9, 1e-3, 8e-6))
    assert found == pytest.approx(distance, abs=1e-4)
