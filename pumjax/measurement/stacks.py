"""Pairing the entries of a list or a file with the patterns."""

import numpy as np

from pumjax.formats.reading import Source, read_stack
from pumjax.measurement.conventions import Conventions


def read_frames(source: Source, setup: Conventions) -> np.ndarray:
    """Read all frames of a file that goes with the patterns."""
    values = read_stack(source, None, setup.frames_last, setup.ndim, setup.max_bytes)[0][0].values
    check_frames(source, values, setup.ndim)
    return values


def check_frames(source: Source, values: np.ndarray, ndim: int) -> None:
    """Require a stack of frames with ``ndim`` axes."""
    if values.ndim != ndim + 1:
        raise ValueError(
            f"{source} has frames of shape {values.shape[1:]}, but they need {ndim} axes. "
            "Choose another array, or set --ndim."
        )


def per_pattern(name: str, items: list, chosen: np.ndarray) -> list:
    """Return one item for each chosen pattern, from one for all, for each chosen, or for each in the files."""
    count = int(chosen.sum())
    if len(items) == len(chosen):
        return [item for item, keep in zip(items, chosen, strict=True) if keep]
    if len(items) == count or (len(items) == 1 and name != "mask"):
        return items * (count // len(items))
    raise ValueError(
        f"{name} has {len(items)} entries for {count} patterns. Give one for each pattern, or select patterns with "
        "--frames. For a volume use --ndim 3, and for a stack along the last axis --frames-last."
    )


def listed(value: object) -> list:
    """Return one value or several as a list."""
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def sides(shape: tuple[int, ...]) -> str:
    """Write a shape as 27x32."""
    return "x".join(map(str, shape))
