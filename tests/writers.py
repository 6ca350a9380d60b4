"""Writing an array in each format, with that format's own library."""

import fabio
import h5py
import hdf5plugin
import hdf5storage
import numpy as np
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image


def _hdf5(path, x):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/frames", data=x, **hdf5plugin.Bitshuffle())
        file["scan/angles"] = np.arange(4.0)


def _nexus(path, x):
    with h5py.File(path, "w") as file:
        file["entry/instrument/detector/data"] = x
        file["entry/instrument/detector/flatfield"] = np.ones(x.shape[-2:])
        file["entry/plot/counts"] = h5py.SoftLink("/entry/instrument/detector/data")
        file["entry/plot"].attrs.update(NX_class="NXdata", signal="counts")


def cxi(path, x, **fields):
    with h5py.File(path, "w") as file:
        file["cxi_version"] = 160
        for name, value in {"data": x, **fields}.items():
            file[f"entry_1/image_1/{name}"] = value
        file["entry_1/data_1/data"] = h5py.SoftLink("/entry_1/image_1/data")


def _edf(path, x):
    frames = x.reshape(-1, *x.shape[-2:])
    image = fabio.edfimage.EdfImage(data=frames[0])
    for frame in frames[1:]:
        image.append_frame(data=frame)
    image.write(str(path))


def _pages(path, x):
    for frame in x.reshape(-1, *x.shape[-2:]):
        tifffile.imwrite(path, frame, append=True)


def _npy(path, x):
    with path.open("wb") as file:
        np.save(file, x)


STACKS = {
    "a.npy": _npy,
    "big-endian.NPY": lambda path, x: _npy(path, x.astype(x.dtype.newbyteorder(">"))[None, ..., None]),
    "a.npz": lambda path, x: np.savez_compressed(path, frames=x, exposure=2.0),
    "fortran.npz": lambda path, x: np.savez(path, np.asfortranarray(x)),
    "a.tif": lambda path, x: tifffile.imwrite(path, x, compression="lzw", photometric="minisblack"),
    "big-endian.TIFF": lambda path, x: tifffile.imwrite(path, x, byteorder=">", photometric="minisblack"),
    "pages.tif": _pages,
    "a.h5": _hdf5,
    "a.nxs": _nexus,
    "a.cxi": cxi,
    "v5.mat": lambda path, x: scipy.io.savemat(path, {"x": x, "note": "run 3"}),
    "v73.mat": lambda path, x: hdf5storage.savemat(str(path), {"x": x, "note": "run 3"}, store_python_metadata=False),
    "a.edf": _edf,
    "a.fits": lambda path, x: fits.PrimaryHDU(x).writeto(path),
    "struct.mat": lambda path, x: scipy.io.savemat(path, {"run": {"x": x, "note": "run 3"}}, do_compression=True),
}
FRAMES = STACKS | {
    "a.pgm": lambda path, x: path.write_bytes(
        b"P5\n# camera\n%d %d\n65535\n" % x.shape[::-1] + x.astype(">u2").tobytes()
    ),
    "a.png": lambda path, x: Image.fromarray(x).save(path),
    "a.cbf": lambda path, x: fabio.cbfimage.CbfImage(data=x.astype(np.int32)).write(str(path)),
    "a.txt": lambda path, x: np.savetxt(path, x, header="counts"),
    "a.CSV": lambda path, x: np.savetxt(path, x, "%d", ","),
}
