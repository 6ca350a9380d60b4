"""Imperfect benches in plain NumPy. The problems are not told of the defects. The tests use them too."""

from typing import Any

import numpy as np
import numpy_bench as bench
from scipy import ndimage

import pumjax as pj

PHOTONS = 1e4
Planted = dict[str, Any]


def detected(rng: np.random.Generator, waves: np.ndarray, planted: Planted) -> tuple[np.ndarray, Planted]:
    """Return centred counts, and the planted numbers with the background in their units."""
    side = waves.shape[-1]
    place, pixels = np.arange(side) - (side - 1) / 2, np.arange(2 * side) - side
    waves = waves * np.exp(1j * planted.get("defocus", 0) * (place[:, None] ** 2 + place**2) / (side / 2) ** 2)
    period = 2 * side * planted.get("distance", 1)
    rows, columns = (np.exp(-2j * np.pi * np.outer(pixels - c, place) / period) for c in planted.get("center", (0, 0)))
    light = abs(rows @ waves @ columns.T / period) ** 2
    if "blur" in planted:
        light = ndimage.gaussian_filter(light, (0, planted["blur"], planted["blur"]), mode="wrap")
    light *= np.reshape(planted.get("exposure", 1), (-1, 1, 1))
    background = planted.get("background", 0) * light.mean()
    counts = bench.counted(rng, light + background, PHOTONS * side**2 * (1 + planted.get("background", 0)))
    return counts, planted | ({"background": background} if background else {})


def plate(
    rng: np.random.Generator, planted: Planted, side: int = 64, image: str = "camera"
) -> tuple[pj.Problem, np.ndarray, Planted]:
    """A non-negative object behind one mask at delta 0.3. A planted background is a share of the mean."""
    truth, design = pj.simulate.image(image, side), bench.phases(rng, (1, side, side))
    y, planted = detected(rng, design * bench.phases(rng, design.shape, 0.3) * truth, planted)
    return (
        pj.Problem.from_intensities(y, design, origin="center", delta=0.3, constraint=pj.NonNegative()),
        truth,
        planted,
    )


def slm(rng: np.random.Generator, planted: Planted, side: int = 64) -> tuple[pj.Problem, np.ndarray, Planted]:
    """A smooth complex object under four SLM frames."""
    truth, design = bench.smooth_object(rng, side), rng.uniform(0, 2 * np.pi, (4, side, side))
    shown = planted.get("phase_depth", 1) * ndimage.gaussian_filter(design, (0, *[planted.get("crosstalk", 0)] * 2))
    y, planted = detected(rng, np.exp(1j * shown) * truth, planted)
    return pj.Problem.from_intensities(y, np.exp(1j * design), origin="center"), truth, planted


def misplaced(
    rng: np.random.Generator, planted: Planted, side: int = 64, errors: float = 0.0
) -> tuple[pj.Problem, np.ndarray, Planted]:
    """A non-negative object behind 2x2 superpixels, moved on a grid eight times finer.

    The object fills its frame. One with a dark border could move with the mask, and no data would show it.
    """
    truth, design = pj.simulate.image("astronaut", side), bench.phases(rng, (side // 2,) * 2)
    made = bench.finer(design * bench.phases(rng, design.shape, errors), 16)
    made = ndimage.rotate(made, np.degrees(planted["mask_rotation"]), reshape=False, order=1, mode="nearest")
    made = ndimage.shift(made, np.multiply(planted["mask_shift"], 8), order=0, mode="nearest")
    y, planted = detected(rng, bench.binned(made, 8)[None] * truth, planted)
    options = {"origin": "center", "delta": "auto", "constraint": pj.NonNegative()}
    return pj.Problem.from_intensities(y, bench.finer(design, 2)[None], **options), truth, planted


_GEOMETRY = {"background": 0.05, "blur": 0.4, "distance": 1.005}
CASES = {
    "none": (plate, {}),
    "background 30%": (plate, {"background": 0.3}),
    "centre 1.3 pixels": (plate, {"center": (1.2, -0.5)}),
    "curvature 1 rad": (plate, {"defocus": 1.0}),
    "distance +2%": (plate, {"distance": 1.02}),
    "distance −2%": (plate, {"distance": 0.98}),
    "blur 0.45": (plate, {"blur": 0.45}),
    "background 5%, blur 0.4, centre 0.5, distance 0.5%": (plate, _GEOMETRY | {"center": (0.3, 0.4)}),
    "SLM: none": (slm, {}),
    "SLM: depth 0.7": (slm, {"phase_depth": 0.7}),
    "SLM: depth 1.15": (slm, {"phase_depth": 1.15}),
    "SLM: crosstalk 0.5": (slm, {"crosstalk": 0.5}),
    "SLM: depth 0.85, crosstalk 0.5, and the first three": (slm, _GEOMETRY | {"phase_depth": 0.85, "crosstalk": 0.5}),
    "mask turned 1°, shifted 0.5": (misplaced, {"mask_rotation": np.radians(1), "mask_shift": (0.5, 0.0)}),
}
