"""The error bound and the error map beside what `solve` reaches, and masks designed on the bound."""

import warnings
from typing import Any, NamedTuple

import jax
import light_bench
import numpy as np
import numpy_bench as bench
from common import header, main, row
from light_bench import DETECTOR_PIXEL, PIXEL, WAVELENGTH, focal_length
from series_bench import picture
from verdict_bench import true_error

import pumjax as pj

SIDE, PHOTONS = 32, 1e4
_GEOMETRY = ("optics", "mask_shifts", "object_shifts", "series", "empty", "pattern_shape")


class Bench(NamedTuple):
    """The arguments of `error_bound`."""

    f: np.ndarray
    masks: np.ndarray
    settings: dict[str, Any]

    def made(self, rng: np.random.Generator) -> np.ndarray:
        """Return the masks with fresh errors. One with no design stays as it is."""
        delta = np.reshape(self.settings.get("delta", 0), (-1, 1, 1)) % 1
        return self.masks * bench.phases(rng, self.masks.shape, delta if self.masks.ndim > 2 else delta[0])

    def problem(self, made: np.ndarray, seed: int) -> pj.Problem:
        """Return the problem of frames from pumjax's own simulator."""
        geometry = {name: value for name, value in self.settings.items() if name in _GEOMETRY}
        y = pj.simulate.frames(self.f, made, origin="corner", photons=PHOTONS, key=jax.random.key(seed), **geometry)
        options, masks = {name: x for name, x in self.settings.items() if name != "pattern_shape"}, self.masks
        if options.get("empty"):
            y, options["empty"] = y[:-1], y[-1]
        if options.get("free_modulus"):
            masks = masks + 0.3 * light_bench.speckled_beam(np.random.default_rng(seed), len(masks))
        elif options.get("delta") == 1:
            masks = pj.UnknownMask(masks.shape)
        return pj.Problem.from_intensities(y, masks, origin="corner", **options)


def _middle(pattern: int, detector: int) -> np.ndarray:
    return np.fft.ifftshift(np.pad(np.ones((detector, detector), bool), (pattern - detector) // 2))


def _benches(rng: np.random.Generator) -> dict[str, Bench]:
    flat, smooth = 0.15 + picture(rng, SIDE), bench.smooth_object(rng, SIDE)
    one, two, four = (bench.phases(rng, (count, SIDE, SIDE)) for count in (1, 2, 4))
    real, lens = (
        {"constraint": pj.NonNegative(), "delta": 0.3},
        (WAVELENGTH, focal_length(2 * SIDE), PIXEL, DETECTOR_PIXEL),
    )
    places = 4 * np.indices((7, 7)).reshape(2, -1).T + rng.integers(0, 3, (49, 2))
    beam = {"object_shifts": places, "delta": 1, "free_modulus": True, "pattern_shape": (SIDE, SIDE)}
    plate = {"mask_shifts": [(0, 0), (2, 8), (8, 1), (5, 4)], "delta": 0.3}
    series = {"constraint": pj.NonNegative(), "delta": 1, "series": True, "empty": True}
    return {
        "A picture behind a known mask": Bench(flat, one, real | {"delta": 0}),
        "A picture at delta 0.3": Bench(flat, one, real),
        "The same, with a bandwidth of 1%": Bench(flat, one, real | {"optics": pj.FarField(*lens, bandwidth=6e-9)}),
        "The same, with a gap of 0.1 mm": Bench(flat, one, real | {"optics": pj.FarField(*lens, gap=1e-4)}),
        "A complex object, with and without a mask at delta 0.3": Bench(
            smooth, np.stack([one[0], 1 + 0 * one[0]]), {"delta": [0.3, 0]}
        ),
        "Two known masks, and three quarters of the detector's side": Bench(smooth, two, {"valid": _middle(64, 48)}),
        "Four amplitude masks": Bench(smooth, (four.real > -0.5) + 0j, {}),
        "Four SLM frames in the near field": Bench(smooth, four, {"optics": pj.NearField(WAVELENGTH, 3e-3, PIXEL)}),
        "A plate at four positions, at delta 0.3": Bench(smooth, bench.phases(rng, (SIDE + 8,) * 2), plate),
        "A scan through an unknown beam": Bench(
            bench.smooth_object(rng, SIDE + 26)[: SIDE + np.ptp(places[:, 0]), : SIDE + np.ptp(places[:, 1])],
            light_bench.speckled_beam(rng, SIDE),
            beam,
        ),
        "Four pictures and an empty frame, with no design": Bench(
            np.array([0.15 + picture(rng, SIDE) for _ in range(4)]), one[0], series
        ),
    }


def limit() -> None:
    """the median error of 9 draws of the noise and the masks' errors, side 32, 1e4 photons for each pixel"""
    header("bench", "bound", "error", "error over bound")
    rng = np.random.default_rng(23)
    for name, one in _benches(rng).items():
        bound = float(pj.error_bound(one.f, one.masks, photons=PHOTONS, **one.settings))
        error = np.median([true_error(pj.solve(one.problem(one.made(rng), k), judge=False), one.f) for k in range(9)])
        row(name, f"{bound:.2%}", f"{error:.2%}", f"{error / bound:.2f}")


def maps() -> None:
    """one fit's error map over each pixel's scatter in 200 draws of the noise"""
    header("bench", "median ratio", "pixels within 20%", "largest scatter over smallest")
    rng = np.random.default_rng(23)
    for name, one in [list(_benches(rng).items())[index] for index in (1, 5, 6, 7)]:
        made = one.made(rng)
        problem = one.problem(made, 200)
        result = jax.device_get(pj.solve(problem))
        found = np.array([pj.solve(one.problem(made, seed), judge=False).object for seed in range(200)])
        found *= np.exp(1j * np.angle(np.sum(found.conj() * one.f * result.lit, (1, 2), keepdims=True)))
        scatter = found.std(axis=0)[result.lit]
        ratio = np.asarray(pj.error_map(problem, result))[result.lit] / scatter
        row(
            name,
            f"{np.median(ratio):.2f}",
            f"{np.mean(abs(ratio - 1) < 0.2):.0%}",
            f"{scatter.max() / scatter.min():.1f}",
        )


def design() -> None:
    """two masks designed on 8 smooth complex objects: the median error of 20 others, with frames made in NumPy"""
    header("masks", "detector", "phases", "random", "designed", "ratio")
    rng = np.random.default_rng(23)
    for side, detector, options in (
        (24, 36, {}),
        (24, 36, {"levels": 2}),
        (24, 36, {"levels": 4}),
        (24, 48, {}),
        (64, 96, {}),
    ):
        valid, levels = _middle(2 * side, detector), options.get("levels", 2**16)
        start = np.exp(2j * np.pi * rng.integers(0, levels, (2, side, side)) / levels)
        examples, unseen = (np.array([bench.smooth_object(rng, side) for _ in range(count)]) for count in (8, 20))
        errors = []
        for masks in (start, np.asarray(pj.design_mask(examples, start, valid=valid, **options))):
            light = abs(np.fft.fft2(masks * unseen[:, None], valid.shape, norm="ortho")) ** 2
            frames = (bench.counted(rng, one, PHOTONS * side**2) for one in light)
            results = (
                pj.solve(pj.Problem.from_intensities(y, masks, origin="corner", valid=valid), judge=False)
                for y in frames
            )
            errors.append(np.median([pj.relative_error(one.object, f) for one, f in zip(results, unseen, strict=True)]))
        phases = f"{levels} levels" if options else "continuous"
        shares = (f"{error:.2%}" for error in errors)
        row(f"{side}×{side}", f"{detector} of {2 * side}", phases, *shares, f"{errors[1] / errors[0]:.2f}")


def distance() -> None:
    """the bound in the near field by the spread, on a detector that catches all light, side 32, 1e4 photons"""
    spreads, rng = (5, 10, 20, 50, 100), np.random.default_rng(23)
    header("spread (pixels)", *spreads)
    shown = _benches(rng)
    for name in ("A picture behind a known mask", "A picture at delta 0.3", "Four SLM frames in the near field"):
        f, masks, settings = shown[name]
        options = settings | {"photons": PHOTONS, "pattern_shape": (SIDE + spreads[-1],) * 2, "probes": 2}
        optics = (pj.NearField(WAVELENGTH, spread * PIXEL**2 / WAVELENGTH, PIXEL) for spread in spreads)
        row(name, *(f"{pj.error_bound(f, masks, **options | {'optics': one}):.1%}" for one in optics))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, (limit, maps, design, distance))
