"""Which files pumjax may replace: its own, and those that hold no data."""

import contextlib
from pathlib import Path

from pumjax.io.formats.lazy import text_of
from pumjax.io.formats.opening import arrays_of, explained
from pumjax.io.formats.reading import MAX_BYTES

SOFTWARE = "pumjax"


def check_is_ours(path: Path) -> None:
    """Refuse a name that another program's data have. They may be a measurement."""
    is_ours = True
    with contextlib.suppress(ValueError), explained(path):
        is_ours = any(mark.startswith((SOFTWARE, "Matplotlib")) for mark in _marks(path))
    if not is_ours:
        raise ValueError(f"{path} was not written by pumjax, and may be a measurement. Choose another name.")


def _marks(path: Path) -> list[str]:
    """Return the texts in which a file may name its writer."""
    if path.suffix.lower() in (".npy", ".toml"):  # Only a file beside them can vouch for these.
        return []
    if path.suffix.lower() in (".npz", ".cxi"):
        with arrays_of(path, MAX_BYTES) as found:
            return [text_of(array.whole()) for name, array in found.items() if Path(name).name == "format"]
    import tifffile  # These are slow to import, and most names are free.
    from PIL import Image

    if path.suffix.lower() in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as file:
            return [str((file.imagej_metadata or {}).get("Info")), file.pages.first.software]
    with Image.open(path) as picture:  # A BMP has no place for a name, but is what SLMs show and few cameras write.
        return [picture.info.get("Software", SOFTWARE * (picture.format == "BMP"))]
