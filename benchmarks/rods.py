"""X-ray speckle behind four rods, measured by Samantha Alloo (MIT licence). PUMJAX_DATA holds it in measured/rods."""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import header, main, row
from plate import reconstruct

import pumjax as pj

WAVELENGTH, DISTANCE, PIXEL, DECREMENT = 4.9594e-11, 0.7, 6.5e-6, 4.26e-7
LENGTHS = "--near-field", "--energy", "25keV", "--distance", "0.7m", "--pixel", "6.5um"
PERSPEX, SCATTERING, AROUND_PERSPEX = np.s_[600:1000], np.s_[1700:2000], np.s_[480:1100]
ALGOTOM = {
    "along rows": {"dim": 1, "win_size": 3, "margin": 2, "method": "diff"},
    "in windows": {"dim": 2, "win_size": 3, "margin": 2, "method": "poly_fit"},
}
"""The fastest two of six settings that we tried. The others were no more accurate."""


def folder() -> Path:
    """Return where the files lie."""
    return Path(os.environ["PUMJAX_DATA"]) / "measured/rods"


def corrected(columns: slice) -> list[np.ndarray]:
    """Return the frames and the empty frames, over the flat field."""
    frames, empties, flat = (
        tifffile.imread(folder() / f"{name}.tif")[..., columns] for name in ("frames", "empty", "flat")
    )
    return [(x / flat).astype(np.float32) for x in (frames, empties)]


def depth_share(phase: np.ndarray) -> tuple[float, float]:
    """Fit the cylinder, an offset and a slope to the phase around the perspex. Returns its factor and what is left."""
    frames, empties = corrected(AROUND_PERSPEX)
    passed, x = (frames.mean(axis=0) / empties.mean(axis=0))[48], np.arange(frames.shape[-1])
    left, right = 30 + passed[30:120].argmax(), 520 + passed[520:580].argmax()  # The bright fringes of its edges.
    middle, radius = (left + right) / 2, (right - left) / 2 - 1
    cylinder = -4 * np.pi / WAVELENGTH * DECREMENT * PIXEL * np.sqrt(np.maximum(radius**2 - (x - middle) ** 2, 0))
    inside = abs(x - middle) < 0.9 * radius
    terms, profile = np.column_stack([cylinder, x, x**0])[inside], phase[40:56].mean(axis=0)[inside]
    factors = np.linalg.lstsq(terms, profile)[0]
    return float(factors[0]), float(np.std(profile - terms @ factors))


def command() -> None:
    """one command on the whole frames, with an empty cache"""
    header("pairs", "s", "peak memory (GB)", "perspex: share of its depth", "dark field", "scattering rod's", "verdict")
    for pairs in (13, 1):
        files = folder() / "frames.tif", "--empty", folder() / "empty.tif", "--flat", folder() / "flat.tif"
        facts, maps = reconstruct(*files, *LENGTHS, "--frames", f"0:{pairs}")
        dark = (float(np.nanmedian(maps["dark field"][:, columns])) for columns in (PERSPEX, SCATTERING))
        row(
            pairs,
            facts["s"],
            facts["GB"],
            depth_share(maps["phase (rad)"][:, AROUND_PERSPEX])[0],
            *dark,
            facts["verdict"],
        )


def rival() -> None:
    """13 pairs around the perspex, beside algotom. ALGOTOM_PYTHON names a Python that has it"""
    frames, empties = corrected(AROUND_PERSPEX)
    header("program", "first call (s)", "later (s)", "share of the depth", "what is left (rad)")
    times, options = [], {"origin": "center", "empty": empties, "optics": pj.NearField(WAVELENGTH, DISTANCE, PIXEL)}
    for _ in range(3):
        began = time.perf_counter()
        phase = pj.unwrapped_phase(pj.solve(pj.Problem.from_intensities(frames, pj.UnknownMask(), **options)))
        times.append(time.perf_counter() - began)
    row("pumjax", times[0], min(times[1:]), *depth_share(phase))
    with tempfile.TemporaryDirectory() as work:
        np.savez(f"{work}/frames.npz", frames=frames, empties=empties)
        script = [os.environ["ALGOTOM_PYTHON"], Path(__file__).with_name("algotom_rival.py"), "frames.npz", "found.npy"]
        for name, settings in ALGOTOM.items():
            runs = (
                subprocess.run([*script, json.dumps(settings)], cwd=work, check=True, capture_output=True) for _ in "12"
            )
            times = [float(run.stdout.split()[-1]) for run in runs]
            share, left = depth_share(np.load(f"{work}/found.npy") * 2 * np.pi * PIXEL**2 / (WAVELENGTH * DISTANCE))
            row(f"algotom, {name}", *times, abs(share), left)


if __name__ == "__main__":
    main(__doc__, (command, rival))
