"""The geometry of a bench that has no data yet."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pumjax._core import checks
from pumjax._core.shapes import Masks, Shape
from pumjax.model.couplings.coupling import Coupling
from pumjax.model.couplings.empty import EmptyFrames, WithEmpty
from pumjax.model.couplings.light_path import light_path
from pumjax.model.couplings.separate import SeparateMasks
from pumjax.model.couplings.tilts import Tilts
from pumjax.model.forward import Bench
from pumjax.model.instrument import Instrument, as_instrument
from pumjax.model.optics.interface import Optics
from pumjax.model.optics.microscope import Microscope
from pumjax.problem.inputs.options import as_optics
from pumjax.problem.inputs.sharing import series_of, shared_coupling


class Layout(NamedTuple):
    """How many frames and masks there are, and how large."""

    coupling: Coupling
    optics: Optics
    pattern_shape: Shape
    mask_shape: Shape
    random_masks: int
    """How many of the masks are random. Any other is uniform."""
    support: np.ndarray | None
    """The whole object, if across a gap it has another size than the mask's."""

    @property
    def frames_with_object(self) -> int:
        """The others are empty, and come last."""
        return self.coupling.innermost.frame_count

    def bench(self, masks: Masks, instrument: Instrument | None, modes: int = 1) -> Bench:
        """Return the bench with this stack of masks."""
        count, real = self.coupling.frame_count, jax.dtypes.canonicalize_dtype(float)
        instrument = as_instrument(instrument, (count, *self.pattern_shape), real) or Instrument()
        optics = self.optics.of_frames(np.arange(count) % self.frames_with_object)
        support_shape = None if self.support is None else self.support.shape
        path = light_path(self.coupling, optics, self.mask_shape, support_shape, modes, modes == 1)
        return Bench(path, optics, masks, instrument, self.pattern_shape)


def arrange_bench(
    object_shape: Shape,
    own_masks: Shape | None,
    *,
    paired: bool = False,
    optics: Optics | None = None,
    pattern_shape: Shape | None = None,
    mask_shifts: Any = None,
    object_shifts: Any = None,
    coupling: Coupling | None = None,
    series: bool = False,
    empty: bool = False,
) -> Layout:
    """Check a simulation's geometry.

    ``own_masks`` is the shape of the caller's mask or stack, if they are not drawn. With ``paired``, a lone mask gets a
    uniform one beside it, unless there are empty frames.
    """
    optics, real = as_optics(optics), jax.dtypes.canonicalize_dtype(float)
    if isinstance(optics, Microscope):
        optics = optics.checked(np.shape(optics.directions), real)
        coupling = Tilts.of(optics)
    shared = shared_coupling(coupling, mask_shifts, object_shifts, real)
    checks.choice("series", series, (True, False))
    checks.choice("empty", empty, (True, False))
    if series:
        if len(object_shape) != 3:
            raise ValueError(f"The object has shape {object_shape}, but series is set. Give a stack of flat pictures.")
        shared = series_of(object_shape[0], shared)
    elif shared is not None and (len(object_shape) != 2 or min(shared.mask_shape(object_shape)) < 1):
        raise ValueError(f"The object has shape {object_shape}. Give a flat one that is larger than the shifts' span.")
    stack = own_masks[0] if own_masks and shared is None and len(own_masks) > len(object_shape) else None
    uniform = paired and shared is None and not empty and stack is None
    coupling = shared or SeparateMasks(stack or max(optics.patterns, 1 + uniform))
    mask_shape = natural = coupling.mask_shape(object_shape)
    if own_masks is not None:
        mask_shape = own_masks[stack is not None :]
        _check_fit(mask_shape, natural, object_shape, optics)
    wave_shape = coupling.wave_shape(mask_shape)
    optics = optics.checked((coupling.frame_count, *wave_shape), real)
    support = None if mask_shape == natural else np.ones(object_shape, bool)
    wave_shape = light_path(coupling, optics, mask_shape, object_shape).wave_shape(mask_shape)
    shape = optics.natural_shape(wave_shape) if pattern_shape is None else tuple(pattern_shape)
    checks.stack_shapes("pattern_shape", shape, wave_shape, len(wave_shape))
    optics.check_shapes("pattern_shape", wave_shape, shape)
    optics = optics.with_lines_for(wave_shape, shape)
    if empty:
        coupling = WithEmpty(coupling, EmptyFrames(coupling.mask_count, jnp.asarray(1, real)))
    optics = optics if shared is None else optics.for_many_patterns()
    return Layout(coupling, optics, shape, mask_shape, coupling.mask_count - uniform, support)


def _check_fit(mask: Shape, natural: Shape, object_shape: Shape, optics: Optics) -> None:
    """Across a gap the two may differ in size, around the same middle."""
    apart = optics.gap is not None and len(mask) == len(natural) and not np.any(np.subtract(mask, natural) % 2)
    if mask != natural and not apart:
        raise ValueError(
            f"The mask has shape {mask}, but an object of {object_shape} needs {natural} on this bench. "
            "Only across a gap may they differ, by an even number of pixels."
        )
