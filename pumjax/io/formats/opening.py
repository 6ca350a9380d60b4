"""From a file's name to one of its arrays: choosing the format and the array, and explaining what goes wrong."""

import contextlib
import errno
import gzip
import importlib
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pumjax.io.formats.lazy import FileError, LazyArray
from pumjax.io.formats.names import Source, pasteable, printable, split_source

FORMATS = {
    ".npy": "arrays.open_npy",
    ".npz": "arrays.open_npz",
    ".zarr": "stores.open_zarr",
    ".mat": "matlab.open_mat",
    ".edf": "images.open_edf",
    ".cbf": "images.open_cbf",
    **dict.fromkeys((".png", ".bmp", ".pgm"), "images.open_picture"),
    **dict.fromkeys((".fits", ".fit", ".fts"), "images.open_fits"),
    **dict.fromkeys((".tif", ".tiff"), "tiff.open_tiff"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".cxi", ".ptyd"), "hdf5.open_hdf5"),
    **dict.fromkeys((".txt", ".csv", ".tsv", ".dat", ".asc"), "text.open_text"),
}
"""Each extension's module and context manager. They load on first use, since their libraries are slow to import."""
_MOST_LISTED = 20


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Check that a file is there, and turn whatever its reader raises into one plain line."""
    try:
        if not (path.is_dir() if path.suffix.lower() == ".zarr" else path.is_file()):
            raise FileError(
                "is a folder. Name the files in it." if path.is_dir() else "does not exist. Check the name."
            )
        if path.is_file() and not path.stat().st_size:
            raise FileError("is empty. Copy or export it again.")
        yield
    except FileError as error:
        raise ValueError(printable(f"{path} {error}")) from None
    except PermissionError:
        raise ValueError(
            printable(f"{path} may not be read, or another program holds it. Check its permissions.")
        ) from None
    except MemoryError:
        raise ValueError(printable(f"{path} does not fit into memory. Select fewer frames (--frames).")) from None
    except Exception as error:  # Damaged files make readers raise errors of every type.
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE, errno.ENAMETOOLONG, errno.ENOSPC):
            raise ValueError(printable(f"{path} cannot be opened: {error.strerror}.")) from None
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        message = f"{path} is truncated, damaged or not a {path.suffix} file ({cause}). Copy or export it again."
        raise ValueError(printable(message)) from error


@contextlib.contextmanager
def arrays_of(path: Path, max_bytes: int) -> Iterator[dict[str, LazyArray]]:
    """Yield all arrays of a file, which may be gzipped."""
    packed = path.suffix.lower() == ".gz"
    suffix = (path.with_suffix("") if packed else path).suffix.lower()
    if suffix not in FORMATS:
        raise FileError(f"has an unknown extension. These are read, also with .gz: {' '.join(sorted(FORMATS))}.")
    name, function = FORMATS[suffix].split(".")
    module = importlib.import_module(f"pumjax.io.formats.{name}")
    with _unpacked(path, suffix, max_bytes) if packed else contextlib.nullcontext(path) as plain:
        if hasattr(module, "listing_bytes") and (size := module.listing_bytes(plain)) > max_bytes:
            raise FileError(
                f"declares an array of structs or cells of {size:.3g} bytes. Raise max_bytes (--max-bytes)."
            )
        with getattr(module, function)(plain) as found:
            yield found


@contextlib.contextmanager
def _unpacked(path: Path, suffix: str, max_bytes: int) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / f"unpacked{suffix}"
        with gzip.open(path) as source, plain.open("wb") as target:
            while block := source.read(1 << 16):
                if target.tell() > max_bytes:
                    raise FileError(f"unpacks to more than {max_bytes:.3g} bytes. Raise max_bytes (--max-bytes).")
                target.write(block)
        yield plain


@contextlib.contextmanager
def opened(source: Source, max_bytes: int) -> Iterator[LazyArray]:
    """Yield the array that "file" or "file::name" stands for."""
    path, name = split_source(source)
    with explained(path), arrays_of(path, max_bytes) as found:
        yield _choose_array(found, name, path)


def _choose_array(found: dict[str, LazyArray], name: str, path: Path) -> LazyArray:
    numeric = {key: array for key, array in found.items() if array.dtype.kind in "biufc"}
    if name in numeric and (name or len(found) == 1):
        return numeric[name]
    distinct = set({id(array): key for key, array in reversed(numeric.items())}.values())
    keys = [key for key in numeric if key in distinct]
    images = [key for key in keys if sum(n != 1 for n in numeric[key].shape) > 1]
    candidates = [key for key in images if numeric[key].preferred] or images or keys
    if not candidates:
        raise FileError("holds no numeric array (Python objects are never read). Save a plain array.")
    if len(candidates) == 1 and not name:
        return numeric[candidates[0]]
    listed = (images or keys) if name else candidates
    shapes = [
        f"{key!r}"[1:-1] + f" {numeric[key].shape if 0 not in numeric[key].shape else '(empty or dangling)'}"
        for key in listed
    ]
    listing = ", ".join(shapes[:_MOST_LISTED]) + ", …" * (len(shapes) > _MOST_LISTED)
    what = f"has no array {name!r}. It holds" if name else "holds several arrays"
    largest = max(listed, key=lambda key: math.prod(numeric[key].shape))
    example = pasteable(f"{path}{'::' * bool(largest)}{largest}")
    raise FileError(f"{what}: {listing}.\nChoose one like this: {example}")
