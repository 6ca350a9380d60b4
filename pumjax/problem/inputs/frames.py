"""A caller's frames, with the empty ones and the measured pixels."""

from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax._core.arithmetic import root
from pumjax._core.arrays import AnyArray, concrete, xp
from pumjax._core.large_stacks import followed_by
from pumjax.model.couplings.coupling import Coupling
from pumjax.model.couplings.empty import EmptyFrames
from pumjax.model.noise import counts_of
from pumjax.model.optics.microscope import Microscope
from pumjax.problem.inputs.options import Options


def real_array(name: str, y: Any) -> AnyArray:
    """Return frames as an array."""
    y = checks.array(name, y)
    if y.dtype.kind == "c":
        raise ValueError(f"{name} is complex, but a detector records no phase. Pass abs(field) as magnitudes.")
    return y


def with_empty(
    y: AnyArray, coupling: Coupling, options: Options, real: np.dtype
) -> tuple[AnyArray, Any, EmptyFrames | None]:
    """Return the frames with the empty ones after them, the measured pixels of all, and a record of the empty ones."""
    if options.empty is None:
        if options.empty_exposure is not None:
            raise ValueError("empty_exposure is given, but no empty frame. Give empty too, or leave it out.")
        return y, options.valid, None
    empty, pattern = real_array("empty", options.empty), y.shape[1:]
    empty = empty[None] if empty.ndim == len(pattern) else empty
    checks.shaped("each empty frame", empty[0], pattern)
    if len(empty) != coupling.mask_count and not (coupling.shifts_mask and len(empty) == len(y)):
        raise ValueError(
            f"The number of empty frames is {len(empty)}, and that of masks is {coupling.mask_count}. Give one for "
            "each mask, and add up repeated ones. If the frames show several objects behind one mask, pass series=True."
        )
    exposure = checks.array("empty_exposure", 1.0 if options.empty_exposure is None else options.empty_exposure)
    checks.between("empty_exposure", exposure, 1e-6, 1e6, "It is their exposure over that of the other frames.")
    checks.shaped("empty_exposure", exposure, ())
    valid, frames = options.valid, followed_by(y, empty)
    if valid is not None and (valid := checks.flags("valid", valid, pattern, y.shape, frames.shape)).shape == y.shape:
        valid = followed_by(valid, xp.broadcast_to(valid.any(axis=0), empty.shape))
    measured = True if valid is None else xp.broadcast_to(valid, frames.shape)[len(y) :]
    checks.measured("empty", xp.where(measured, empty, 0), signed=options.noise is not None)
    return frames, valid, EmptyFrames(len(empty), (exposure**0.5).astype(real))


def check_light(name: str, y: AnyArray, options: Options, first: int = 0) -> None:
    """Check frames that are numbered from ``first``. Far in a microscope's dark field, one may truly hold no photon."""
    checks.measured(name, y, options.noise is not None, first, may_be_dark=isinstance(options.optics, Microscope))


def checked_patterns(name: str, y: AnyArray, options: Options, real: np.dtype) -> tuple[AnyArray, AnyArray, Any]:
    """Return the magnitudes and the measured pixels with their origin at the corner, and the noise."""
    valid, known = options.valid, concrete(y, options.valid)
    y = y if known else y.astype(real)  # A camera's 16 bits stay so until the last step, which saves memory.
    if valid is not None:
        valid = xp.broadcast_to(checks.flags("valid", valid, y.shape[1:], y.shape), y.shape)
        y = xp.where(valid, y, 0)
    check_light(name, y, options)
    if options.origin == "center":
        axes = tuple(range(1, y.ndim))
        y, valid = xp.fft.ifftshift(y, axes), None if valid is None else xp.fft.ifftshift(valid, axes)
    if known:
        checks.representable(name, float(y.max(initial=0)) ** (1 if options.noise is None else 0.5), real)
    if options.noise is None:
        return y.astype(real), valid, None
    counts = counts_of(y, *options.noise, real)
    return np.sqrt(y, out=np.zeros(y.shape, real), where=y > 0, dtype=float) if known else root(y), valid, counts
