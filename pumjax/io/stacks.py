"""Pairing the entries of a list or a file with the patterns."""

from collections.abc import Sequence

import numpy as np

from pumjax._core.large_stacks import joined
from pumjax.io.conventions import Conventions
from pumjax.io.formats.names import Source, in_order
from pumjax.io.formats.reading import Frames, Reading, Selection, read_stack


def read_frames(source: Source | Sequence[Source], setup: Conventions) -> np.ndarray:
    """Read all frames of files that go with the patterns."""
    return values_of(read_files_of(source, None, setup)[0])


def values_of(readings: list[Reading]) -> np.ndarray:
    """Return the frames of several files as one stack."""
    if len(readings) == 1 and readings[0].header.scaling == (0, 1):
        return readings[0].raw
    kind = np.result_type(*(reading.scaled(reading.raw[:1]) for reading in readings))
    batches = (batch.values.astype(kind) for reading in readings for batch in reading.batches())
    return joined(batches, sum(len(reading.raw) for reading in readings))


def read_files_of(
    source: Source | Sequence[Source], frames: Frames, setup: Conventions
) -> tuple[list[Reading], np.ndarray]:
    """Like `read_stack`, as the setup says. Under ``ndim=3``, files that each hold a slice form one volume."""
    selection = Selection(frames, setup.frames_last, setup.ndim, setup.max_bytes, setup.channel, one_stack=True)
    readings, chosen = read_stack(source, selection)
    if setup.ndim == 3 and readings[0].raw.ndim == 3 and len(readings) > 1:
        raw = np.concatenate([one.raw for one in readings])[None]
        masks = [np.zeros(one.raw.shape, bool) if one.faults is None else one.faults for one in readings]
        darks = [one.dark.mean(axis=0) for one in readings if one.dark is not None]
        dark = np.stack(darks)[None] if len(darks) == len(readings) else None
        readings = [readings[0]._replace(raw=raw, faults=np.concatenate(masks)[None], dark=dark)]
        chosen = np.ones(1, bool)
    check_frames(in_order(source)[0], readings[0].raw, setup.ndim)
    return readings, chosen


def check_frames(source: Source, values: np.ndarray, ndim: int) -> None:
    """Require a stack of frames with ``ndim`` axes."""
    if values.ndim != ndim + 1:
        raise ValueError(
            f"{source} has frames of shape {values.shape[1:]}, but they need {ndim} axes. "
            "Choose another array, or set --ndim."
        )


def check_like_patterns(name: object, values: np.ndarray, shape: tuple[int, ...]) -> None:
    """Require real frames of the patterns' shape."""
    if values.shape[1:] != shape or values.dtype.kind == "c":
        found = f"{values.dtype} of {sides(values.shape[1:])}"
        raise ValueError(f"{name} is {found}. Give real values in the patterns' shape, {sides(shape)}.")


def per_pattern(name: str, items: list, chosen: np.ndarray | None) -> list:
    """Return one item for each chosen pattern, from one for all, for each chosen, or for each in the files.

    Before an experiment there are no patterns, and the items stay as they are.
    """
    if chosen is None:
        return items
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
