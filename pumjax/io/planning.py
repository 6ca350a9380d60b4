"""From a set-up that has no patterns yet to the arguments of `error_bound`."""

import os
from typing import Any

import jax.numpy as jnp
import numpy as np

from pumjax._core.shapes import Shape
from pumjax.io.conventions import Conventions
from pumjax.io.detector import cropped_shape, window
from pumjax.io.formats.names import Source
from pumjax.io.geometry import settle_optics
from pumjax.io.masks import is_unknown, oriented, read_masks
from pumjax.io.positions import read_positions
from pumjax.io.results import load_result
from pumjax.io.stacks import listed, read_frames, sides
from pumjax.problem.inputs.masks import stand_in
from pumjax.problem.inputs.positions import scan_of
from pumjax.simulate import image

_USUAL_SIDE = 64  # Of an object whose size nothing sets.


def planned_bench(
    setup: Conventions, example: Source | None, detector: Any, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Return an object, the masks and the other settings. Without a file the ``example`` is a photograph."""
    is_drawn = setup.mask is None or is_unknown(setup)
    masks, delta = ([], listed(setup.delta)) if is_drawn else oriented(setup, *read_masks(setup, None, notes))
    support = None if setup.support is None else abs(read_frames(setup.support, setup).squeeze()) > 0
    f = None if example is None else _on_its_set(read_frames(example, setup), setup)
    mask_shape = next((mask.shape for mask in masks if mask.ndim), None)
    shape = next((x.shape[-2:] for x in (f, support) if x is not None), None) or _sides(setup.object_size)
    valid = _good_pixels(setup, _sides(detector) or _sides(setup.crop))
    pattern_shape = (_sides(detector) or _sides(setup.crop)) if valid is None else valid.shape
    usual = tuple(2 * side for side in shape or mask_shape or (_USUAL_SIDE,) * 2)
    optics = settle_optics(setup, [], None, pattern_shape or usual, notes)

    moves: dict[str, Any] = {}
    if (shifts := read_positions(setup, [], None, optics, notes)) is not None:
        moves["object_shifts" if setup.mask_shifts is None else "mask_shifts"] = shifts.in_pixels(setup)
    scan = scan_of(moves.get("mask_shifts"), moves.get("object_shifts"), np.dtype(float))
    shape = shape or (scan.object_shape(mask_shape) if scan and mask_shape else mask_shape) or (_USUAL_SIDE,) * 2
    mask_shape = mask_shape or (scan.mask_shape(shape) if scan else shape)
    if f is None:
        picture = image("camera", (shape[0], shape[1]))
        f = _on_its_set(
            np.array([picture, picture[::-1], picture[:, ::-1], picture[::-1, ::-1]][: None if setup.series else 1]),
            setup,
        )
    notes.append(f"Object: {example or 'a photograph'}, of {sides(f.shape)}, {setup.constraint}")
    if is_drawn:
        masks, delta = [stand_in(mask_shape)], [1.0] if is_unknown(setup) else delta
        notes.append(f"Mask: random phases of {sides(mask_shape)} stand in for it")
    else:
        notes.append(f"Masks: {len(masks)} of {sides(mask_shape)}")
    stack = np.stack([np.broadcast_to(mask, mask_shape) for mask in masks])
    if any(np.asarray(one).dtype.kind == "U" for one in delta):
        raise ValueError("A plan needs the size of the mask's errors. Give --delta as a number, such as 0.3.")
    bounds = [np.broadcast_to(one, mask_shape * any(np.ndim(one) for one in delta)) for one in delta]
    settings = {
        "delta": bounds if len(bounds) > 1 else bounds[0],
        "read_noise": (setup.read_noise or 0) / (setup.gain or 1),
        "empty": setup.empty is not None,
        **{name: getattr(setup, name) for name in ("constraint", "prior", "series", "free_modulus", "modes")},
    }
    if isinstance(source := setup.instrument, str | os.PathLike):
        source = load_result(source, max_bytes=setup.max_bytes).instrument
        settings["instrument"] = source and source.without("scan").with_numbers({"exposure": None, "brightness": None})
    settings |= {"optics": optics, "pattern_shape": pattern_shape, "valid": valid, "support": support, **moves}
    return f if support is None else f * support, stack[0] if len(stack) == 1 else stack, settings


def _on_its_set(frames: np.ndarray, setup: Conventions) -> np.ndarray:
    if len(frames) > 1 and not setup.series:
        raise ValueError(f"The example has {len(frames)} objects. Give one, or add --series.")
    if setup.constraint.fixes_modulus and frames.dtype.kind != "c":  # A picture then stands for a phase.
        frames = np.exp(1j * np.pi * frames / abs(frames).max())
    return np.asarray(setup.constraint.project(jnp.asarray(frames if setup.series else frames[0], np.complex64)))


def _sides(given: Any) -> Shape | None:
    return None if given is None else tuple(listed(given) * 2)[:2]


def _good_pixels(setup: Conventions, kept: Shape | None) -> np.ndarray | None:
    """Return the detector's working pixels, with the beam at the corner."""
    given = [(source, good) for source, good in ((setup.good_pixels, True), (setup.bad_pixels, False)) if source]
    if not given:
        return None
    valid = np.all([(read_frames(source, setup)[:1] != 0) == good for source, good in given], axis=0)
    shape = valid.shape[1:]
    center = (0, 0) if setup.origin == "corner" else setup.center or tuple(side // 2 for side in shape)
    return window(valid, center, cropped_shape(shape, kept), wrap=setup.origin == "corner")[0]
