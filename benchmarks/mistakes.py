"""Planting the usual mistakes in a measurement's files, for the benchmark and the tests."""

from pathlib import Path
from typing import Any

import numpy as np

import pumjax as pj

MISTAKES = ("none", "origin", "quantity", "transposed", "flipped", "sign", "centre", "delta")


def plant(folder: Path, problem: pj.Problem, mistake: str, rng: np.random.Generator) -> tuple[Any, dict[str, Any]]:
    """Write files that the default conventions misread. Return their `Setup`, and the changes that mend it."""
    patterns = np.fft.fftshift(np.asarray(problem.magnitudes) ** 2, (1, 2))
    masks, delta, fix = np.asarray(problem.mask), np.ravel(problem.delta).astype(float).round(3), {}
    if mistake == "origin":
        patterns, fix = np.fft.ifftshift(patterns, (1, 2)), {"origin": "corner"}
    elif mistake == "quantity":
        patterns, fix = np.sqrt(patterns), {"quantity": "magnitude"}
    elif mistake == "transposed":
        masks, fix = masks.swapaxes(1, 2), {"mask_transpose": True}
    elif mistake == "flipped":
        axis = int(rng.integers(2))
        masks, fix = np.flip(masks, axis + 1), {"mask_flip": (axis,)}
    elif mistake == "sign":
        masks, fix = masks.conj(), {"mask_conjugate": True}
    elif mistake == "centre":
        shift = rng.permutation([rng.choice([-2, -1, 1, 2]), rng.integers(-2, 3)])
        patterns, fix = np.roll(patterns, shift, (1, 2)), {"center": tuple(np.array(patterns.shape[1:]) // 2 + shift)}
    elif mistake == "delta":
        delta, fix = delta * rng.uniform(0.3, 0.6), {"delta": None}
    np.save(folder / "patterns.npy", patterns)
    np.save(folder / "masks.npy", masks)
    return pj.io.Setup(folder / "patterns.npy", folder / "masks.npy", delta=delta, constraint=problem.constraint), fix


def finds(findings: list[Any], fix: dict[str, Any]) -> bool:
    """Tell whether the fix comes first, or fits as well as the first."""
    if not fix or "delta" in fix:
        return findings[0].changes.keys() == fix.keys()
    return any(finding.tied and finding.changes == fix for finding in findings)
