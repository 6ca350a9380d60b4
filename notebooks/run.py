"""Execute notebooks: ``run.py [--quick] [NOTEBOOK ...]``. Only a run at full size is saved."""

import argparse
import base64
import io
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image


def save(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Write a notebook without its warnings, which name local paths, and with 256 colours in each picture."""
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for data in (output.data for output in cell.outputs if "image/png" in output.get("data", {})):
                picture, packed = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
                picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(packed, "png", optimize=True)
                data["image/png"] = base64.b64encode(packed.getvalue()).decode()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb")))
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    args = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)
    if args.quick:
        os.environ["PUMJAX_QUICK"] = "1"
    for path in args.notebooks:
        notebook = nbformat.read(path, 4)
        if "PUMJAX_DATA" in path.read_text() and "PUMJAX_DATA" not in os.environ:
            print(f"Skipped {path.name}: it needs PUMJAX_DATA, as its first cell explains.")
            continue
        NotebookClient(notebook, timeout=None, record_timing=False).execute()
        if not args.quick:
            save(notebook, path)
        print(f"Ran {path.name}", flush=True)
