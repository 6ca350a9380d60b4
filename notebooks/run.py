"""Execute notebooks: ``run.py [--quick] [NOTEBOOK ...]``. Only a run at full size is saved."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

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
        for cell in notebook.cells:
            if "outputs" in cell:  # Warnings name local paths.
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        if not args.quick:
            nbformat.write(notebook, path)
        print(f"Ran {path.name}", flush=True)
