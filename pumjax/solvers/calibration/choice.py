"""Which of the instrument's numbers to fit, and which to fit again."""

from collections.abc import Collection, Sequence

import numpy as np
from jax import Array

from pumjax import checks
from pumjax.optics.instrument import NUMBERS, number_named
from pumjax.problem import Problem

_ON_THE_MASK = ("mask_shift", "mask_rotation", "mask_magnification")
_OF_AN_SLM = ("phase_depth", "crosstalk", "unmodulated")


def choose(problem: Problem, fit: Sequence[str] | str | None) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the numbers to fit, and those that apply but that the object would absorb."""
    own = tuple(problem.instrument.defects) if problem.instrument else ()
    apply = [name for name, number in NUMBERS.items() if problem.ndim == 2 or number.in_volumes]
    if len(problem.magnitudes) == 1:
        apply.remove("exposure")
    lacking = ("positions", "jitter") if problem.scan is None else ("jitter",) * problem.scan.moves_mask
    apply = [name for name in apply if name not in lacking]
    unmasked = _unmasked(problem)
    absorbed = _absorbed(problem, unmasked)
    if fit is None:
        apply = [name for name in apply if not (unmasked and name in _ON_THE_MASK + _OF_AN_SLM)]
        return (*(name for name in apply if name not in absorbed), *own), tuple(x for x in apply if x in absorbed)
    names = [fit] if isinstance(fit, str) else list(fit)
    if not names:
        raise ValueError("fit is empty. Name the numbers to fit, or call solve.")
    for name in names:
        checks.choice("a name in fit", name, [*apply, *own])
    names += ["blur", "blur_shape"] * ("blur" in names or "blur_shape" in names)
    kept = tuple(name for name in (*apply, *own) if name in names and name not in absorbed)
    if not kept:
        raise ValueError(f"The object would absorb {', '.join(names)}, so no fit can find it. Constrain the object.")
    return kept, tuple(name for name in apply if name in names and name in absorbed)


def may_have_drifted(problem: Problem, moved: Collection[str]) -> dict[str, Array]:
    """Flag those of the numbers that ``moved`` which deserve a round from their given values.

    While one defect is still unfitted, other numbers stand in for it. The object follows them into a false minimum,
    which fits almost as well as the true one.
    """
    on_mask = [name for name in moved if number_named(name).part == "mask"]
    if problem.free_modulus or not on_mask:
        return {}
    # An uncertain mask's errors let any of its numbers drift.
    flags = dict.fromkeys(on_mask if len(on_mask) < len(moved) else (), ~problem.masks_known)
    if "crosstalk" in moved and any(name in moved for name in _ON_THE_MASK):
        # A mask between the object's pixels is blurred, as by crosstalk. The distance follows its magnification.
        for name in (*_ON_THE_MASK, "distance"):
            if name in moved:
                flags[name] = flags.get(name, False) | problem.masks_known
    return flags


def _unmasked(problem: Problem) -> bool:
    design = problem.mask if problem.design is None else problem.design
    if not checks.concrete(design):
        return False
    pixels = np.asarray(design).reshape(len(design), -1)
    return bool(np.all(pixels == pixels[:, :1]))


def _absorbed(problem: Problem, unmasked: bool) -> set[str]:
    near, absorbed = problem.optics.images, set()
    if not problem.constraint.excludes_twin:  # Any phase is allowed, so the object takes up ramps and curvature.
        absorbed |= {"defocus", "astigmatism", *["center"] * (not near)}
    if near:  # Moving the mask is moving the detector and the object together.
        absorbed |= {"mask_shift", "mask_rotation"}
    if problem.scan is not None:  # A shift of the one mask is a shift of the object.
        absorbed |= {"mask_shift", *["mask_rotation", "mask_magnification"] * (not problem.scan.moves_mask)}
    if problem.free_modulus:  # An unknown beam is any mask at all, and can tilt as well.
        absorbed |= {"center", "detector_rotation", "defocus", "astigmatism", *_ON_THE_MASK, *_OF_AN_SLM}
    if unmasked and problem.scan is None:  # Nothing ties the object to a place or a size.
        absorbed |= {"detector_rotation", "center" if near else "distance"}
        if near:  # A hologram is nearly linear in the object, so its blur and its contrast pass to that.
            absorbed |= {"background", "blur", "blur_shape"}
        absorbed |= {"distance"} if problem.optics.patterns == 1 and not problem.constraint.excludes_twin else set()
    return absorbed
