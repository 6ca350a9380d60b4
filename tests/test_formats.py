"""Reading arrays from files."""

import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from writers import FRAMES, STACKS

import pumjax as pj

read = pj.io.read_array
STACK = np.random.default_rng(0).integers(0, 60000, (5, 27, 32)).astype(np.uint16)


@pytest.mark.parametrize("name", FRAMES)
def test_one_frame(name, tmp_path):
    FRAMES[name](tmp_path / name, STACK[0])
    np.testing.assert_array_equal(read(tmp_path / name), STACK[0])
    assert read(tmp_path / name).dtype.isnative
    with pytest.raises(ValueError, match=r"declares an array.*max_bytes"):
        read(tmp_path / name, max_bytes=1000)


@pytest.mark.parametrize("name", STACKS)
def test_stacks_and_their_frames(name, tmp_path):
    STACKS[name](tmp_path / name, STACK)
    np.testing.assert_array_equal(read(tmp_path / name), STACK)
    np.testing.assert_array_equal(read(tmp_path / name, frames=2, frames_last=True), STACK[..., 2])
    needs_more = name in ("v5.mat", "struct.mat", "fortran.npz", "a.nxs")  # It loads whole, or has a flat field.
    room = 2 * STACK.nbytes if needs_more else STACK[:2].nbytes
    np.testing.assert_array_equal(read(tmp_path / name, frames=slice(1, 5, 2), max_bytes=room), STACK[1::2])


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "v5.mat", "v73.mat", "a.txt"])
def test_complex_values(name, tmp_path):
    values = STACK[0] - 0.5j * STACK[1]
    FRAMES[name](tmp_path / name, values)
    np.testing.assert_array_equal(read(tmp_path / name), values)


@pytest.mark.parametrize("name", [name for name in FRAMES if name[-3:] not in ("txt", "CSV")])
@pytest.mark.parametrize("damage", ["missing", "empty", "truncated", "other type"])
def test_damaged_files_get_one_plain_line(name, damage, tmp_path, capfd):
    path = tmp_path / name
    FRAMES[name](path, STACK[0])
    whole = path.read_bytes()
    path.write_bytes({"truncated": whole[: len(whole) * 2 // 3], "other type": b"not data\n" * 40}.get(damage, b""))
    if damage == "missing":
        path.unlink()
    with pytest.raises(ValueError, match=name) as caught:
        read(path)
    assert "\n" not in str(caught.value) and capfd.readouterr() == ("", "")


def test_a_wildcard_is_stacked_in_natural_order(tmp_path):
    for number, frame in zip((1, 2, 10), STACK, strict=False):
        np.save(tmp_path / f"frame{number}.npy", frame)
    wildcard = tmp_path / "frame*.npy"
    np.testing.assert_array_equal(read(wildcard), STACK[:3])
    np.testing.assert_array_equal(read(wildcard, frames=[0, 2]), STACK[[0, 2]])
    with pytest.raises(ValueError, match="there are 3"):
        read(wildcard, frames=3)
    np.save(tmp_path / "frame11.npy", STACK[0].T)
    with pytest.raises(ValueError, match=r"frame11.*\(32, 27\)"):
        read(wildcard)


@pytest.mark.parametrize(
    ("names", "odd"),
    [
        ("z-1mm z+1mm", False),
        ("d1.25mm d1.5mm d2mm", False),
        ("near mid far", False),
        ("z3 z2 z1", False),
        ("frame-1 frame-2 frame-10", False),
        ("frame1 frame10 frame2", True),
        ("frame10 frame9", True),
    ],
)
def test_files_named_one_by_one_keep_their_order(names, odd, tmp_path, recwarn):
    paths = [tmp_path / f"{name}.npy" for name in names.split()]
    for path, frame in zip(paths, STACK, strict=False):
        np.save(path, frame)
    np.testing.assert_array_equal(read(paths), STACK[: len(paths)])
    assert any("not the order of their numbers" in str(one.message) for one in recwarn) == odd


def test_a_wildcard_that_missorts_decimals_warns(tmp_path):
    for name, frame in zip(("d1.25", "d1.5", "d2"), STACK, strict=False):
        np.save(tmp_path / f"{name}.npy", frame)
    with pytest.warns(UserWarning, match="not the order of their numbers"):
        read(tmp_path / "d*.npy")


def test_several_arrays_are_listed(tmp_path):
    np.savez(tmp_path / "two.npz", light=STACK, dark=STACK[0])
    with pytest.raises(ValueError, match=r"light \(5, 27, 32\), dark \(27, 32\).\n.*two.npz::light"):
        read(tmp_path / "two.npz")
    with pytest.raises(ValueError, match="no array 'flat'"):
        read(f"{tmp_path}/two.npz::flat")
    np.testing.assert_array_equal(read(f"{tmp_path}/two.npz::dark"), STACK[0])


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}]] * 2))
    np.savez(tmp_path / "a.npz", np.array([[{}, {}]] * 2))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="objects"):
            read(tmp_path / name)


def test_a_huge_declared_size_is_refused_before_allocation(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 2})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**6, 256, 256), "f4", chunks=(1, 256, 256))[7:10] = 1
    tracemalloc.start()
    for name in ("a.npz", "a.h5"):
        with pytest.raises(ValueError, match="--max-bytes"):
            read(tmp_path / name)
    assert read(tmp_path / "a.h5", frames=[7, 9]).shape == (2, 256, 256)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


def test_dangling_links_are_named_and_nothing_is_taken_in_their_place(tmp_path):
    layout = h5py.VirtualLayout((4, 4), "f4")
    layout[:] = h5py.VirtualSource("gone.h5", "x", shape=(4, 4))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["flat"], file["data"] = STACK[0], h5py.ExternalLink("gone.h5", "/x")
        file["loop"], file["soft"] = h5py.SoftLink("/"), h5py.SoftLink("/nowhere")
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(ValueError, match=r"several arrays.*dangling"):
        read(tmp_path / "a.h5")
    for name in ("data", "soft", "virtual"):
        with pytest.raises(ValueError, match=r"dangling link.*(gone.h5|nowhere)"):
            read(f"{tmp_path}/a.h5::/{name}")


def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch):
    for name in ("a.edf", "a.cxi"):
        FRAMES[name](tmp_path / name, STACK)
    for module in ("fabio.edfimage", "hdf5plugin"):
        monkeypatch.setitem(sys.modules, module, None)
    np.testing.assert_array_equal(read(tmp_path / "a.cxi"), STACK)
    with pytest.raises(ValueError, match=r"needs fabio.*\[formats\]"):
        read(tmp_path / "a.edf")


def test_grey_in_colour_channels_is_read_and_colour_is_refused(tmp_path):
    pixels = (STACK[:3] // 256).astype(np.uint8)
    for suffix in ("png", "tif"):
        Image.fromarray(pixels[0]).convert("RGB").save(tmp_path / f"grey.{suffix}")
        np.testing.assert_array_equal(read(tmp_path / f"grey.{suffix}"), pixels[0])
        Image.fromarray(np.dstack(pixels)).save(tmp_path / f"colour.{suffix}")
        with pytest.raises(ValueError, match="colour"):
            read(tmp_path / f"colour.{suffix}")


TABLE = [[1.5, -2, 3e-4], [4, 5.25, np.nan], [7, 8, 9]]


@pytest.mark.parametrize(
    "content",
    [
        b"1.5 -2 3e-4\n4 5.25 nan\n7 8 9",
        "Run 12, 3 s\r\na,b,c\r\n1.5, -2, 3e-4,\r\n4,5.25,NaN,\r\n\r\n7,8,9,\r\n,,,\r\n".encode("utf-8-sig"),
        "Intensität\n1,5;-2;3E-4\n4;5,25;nan\n7;8;9\n".encode("cp1252"),
        "1,5\t\u22122\t0,0003\n4\t5,25\tnan\n7\t8\t9\n".encode("utf-16"),
        b"1,5 -2 0,0003\n4 5,25 nan\n7 8 9\n",
        b'"1,5","-2","0,0003"\n"4","5,25","nan"\n"7","8","9"\n',
        pd.DataFrame(TABLE).to_csv(na_rep="nan").encode(),
    ],
)
def test_text_as_people_save_it(content, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    np.testing.assert_array_equal(read(tmp_path / "a.csv"), TABLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 3\n4 5 6\n7 8", "2 values in line 3"),
        ("1,2,3\n4,,6\n", "'' in line 2"),
        ("1,x,3\n4,5,6\n", "'x' in line 1"),
        ("1,234;17\n5;12,000\n", "thousands or decimals"),
        ("0,1,2\n5,7,1\n4,4,2\n", "column labels"),
        ("1,2,3\n4,(5),6\n", r"'\(5\)' in line 2"),
        ("only words\n", "no table"),
    ],
)
def test_unclear_text_is_refused(content, message, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.csv")


def test_public_samples(public_file):
    minimal = public_file("formats/minimal.cxi", "github.com/cxidb/CXI")
    with h5py.File(minimal) as file:
        np.testing.assert_array_equal(read(minimal), file["entry_1/data_1/data"])
    with pytest.raises(ValueError, match=r"entry_1/data_1/data.*entry_1/data_2/data"):
        read(public_file("formats/typical_raw.cxi", "github.com/cxidb/libcxi"))
    matlab = public_file("formats/testhdf5_7.4_GLNX86.mat", "SciPy's test data")
    np.testing.assert_allclose(read(matlab), np.arange(9) * np.pi / 4)
