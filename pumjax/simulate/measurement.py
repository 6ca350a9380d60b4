"""One call from a picture to a problem and its truth."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.arithmetic import root
from pumjax.inputs.options import as_optics
from pumjax.inputs.sharing import series_of, shared_coupling
from pumjax.model.coupling import Coupling, Estimate
from pumjax.model.empty import EmptyFrames, WithEmpty
from pumjax.model.forward import Bench
from pumjax.model.instrument import Instrument, as_instrument
from pumjax.model.light_path import light_path
from pumjax.model.separate import SeparateMasks
from pumjax.optics.interface import Optics
from pumjax.problem import Problem
from pumjax.runtime import static_program
from pumjax.shapes import Shape
from pumjax.simulate.masks import draw_mask
from pumjax.simulate.noise import add_noise
from pumjax.simulate.objects import draw_object
from pumjax.unknowns.constraints import Constraint, NonNegative, check_constraint
from pumjax.unknowns.mask_law import UnknownMask

_DEFAULT_CLASS = NonNegative()


class Truth(NamedTuple):
    """What a simulated measurement was made from, shaped like a result's object and mask."""

    object: Array
    mask: Array


def measure(
    key: Array,
    picture: ArrayLike,
    *,
    constraint: Constraint = _DEFAULT_CLASS,
    mask: str = "high",
    delta: ArrayLike = 0.0,
    gamma: ArrayLike = 1.0,
    noise: ArrayLike = 0.0,
    noise_kind: str = "gaussian",
    pattern_shape: Shape | None = None,
    optics: Optics | None = None,
    errors: str = "even",
    dead: ArrayLike = 0.0,
    bound: ArrayLike | str | None = None,
    prior: Any = None,
    instrument: Instrument | None = None,
    mask_shifts: Any = None,
    object_shifts: Any = None,
    coupling: Coupling | None = None,
    series: bool = False,
    empty: bool = False,
) -> tuple[Problem, Truth]:
    """Simulate the paper's experiment, and return the problem and its truth.

    A real object gets one pattern. A complex one gets a second, through a known uniform mask. Optics with several
    distances get a pattern at each, with a mask of its own, and the last is then the complex object's uniform one.

    Args:
        key: Draws the object's phases, the mask and the noise.
        picture: 2-D or 3-D. A real array is the modulus (see `draw_object`); a complex one is the object.
        constraint: The object's class.
        mask, delta, gamma, errors, dead: See `draw_mask`.
        noise, noise_kind: See `add_noise`. For "photons", ``noise`` counts photons per object pixel and pattern.
        pattern_shape: By default twice the object's sides, or one period of a `FarField`.
        optics: A `FarField` or `NearField`. By default a plain FFT.
        bound: The delta that the problem is told, or "auto". By default the true one for even errors, and otherwise
            "auto". Dead pixels break any bound, so they want "auto" too. "unknown" tells it nothing of the mask.
        mask_shifts, object_shifts: One mask at several positions, and no other pattern. The mask is larger than the
            picture by their span, or smaller. See `Problem.from_magnitudes`.
        coupling: Another way in which all patterns share one mask. See `Coupling`.
        series: The picture is a stack of objects, each with one frame through the same mask.
        empty: Also take a frame with no object through each mask. A complex object then gets no uniform one.
        instrument: Defects that go into the data. The problem is not told of them.
        prior: See `Problem.from_magnitudes`.
    """
    picture = checks.picture(picture)
    check_constraint(constraint)
    checks.between("delta", delta, 0, 1)
    checks.between("gamma", gamma, 0, 1)
    checks.between("noise", noise, 0, np.inf)
    sharing = {"mask_shifts": mask_shifts, "object_shifts": object_shifts, "coupling": coupling, "series": series}
    layout = arrange_bench(picture.shape, constraint, optics, pattern_shape, **sharing, empty=empty)
    checks.between("dead", dead, 0, 1, "It is the share of dead pixels, such as 0.03.")
    stack, real = (layout.coupling.frame_count, *layout.pattern_shape), jax.dtypes.canonicalize_dtype(float)
    instrument = as_instrument(instrument, stack, real) or Instrument()
    levels = _Levels(*(checks.array("a level", x) * 1.0 for x in (delta, gamma, noise, dead)))
    scene = _Scene(constraint, mask, errors, noise_kind, layout.pattern_shape, layout.random_masks)
    count, ndim = layout.coupling.frame_count - layout.coupling.mask_count * empty, picture.ndim - series
    all_optics = layout.optics.of_frames(np.arange(stack[0]) % count)
    y, estimate, truth = _draw(scene, key, picture, levels, layout.coupling, all_optics, instrument)
    y, blank = y[:count] if count > 1 or series else y[0], y[count:] if empty else None
    unknown = isinstance(bound, str) and bound == "unknown"
    bound = 0.0 if unknown else bound
    if bound is None:
        bound = levels.delta if errors == "even" else "auto"
    if not isinstance(bound, str) and np.ndim(bound):
        bound = checks.namespace(bound).broadcast_to(bound, estimate.shape[-ndim:])
    exact = 0.0 if isinstance(bound, str) else 0.0 * bound
    bounds = [bound] * layout.random_masks + [exact] * (layout.coupling.mask_count - layout.random_masks)
    problem = Problem.from_magnitudes(
        y,
        UnknownMask(estimate.shape[-ndim:]) if unknown else estimate,
        origin="corner",
        delta=bounds,
        constraint=constraint,
        ndim=ndim,
        optics=layout.optics,
        prior=prior,
        empty=blank,
        **sharing,
    )
    return problem, truth


class Layout(NamedTuple):
    """A simulation's geometry."""

    coupling: Coupling
    optics: Optics
    pattern_shape: Shape
    random_masks: int
    """How many of the masks are random. Any other is uniform."""


def arrange_bench(
    object_shape: Shape,
    constraint: Constraint,
    optics: Optics | None,
    pattern_shape: Shape | None,
    mask_shifts: Any,
    object_shifts: Any,
    coupling: Coupling | None = None,
    series: bool = False,
    empty: bool = False,
) -> Layout:
    """Check a simulation's geometry."""
    optics, real = as_optics(optics), jax.dtypes.canonicalize_dtype(float)
    shared = shared_coupling(coupling, mask_shifts, object_shifts, real)
    checks.choice("series", series, (True, False))
    checks.choice("empty", empty, (True, False))
    if series:
        if len(object_shape) != 3:
            raise ValueError(f"picture has shape {object_shape}, but a series needs a stack of flat pictures.")
        shared = series_of(object_shape[0], shared)
    elif shared is not None and (len(object_shape) != 2 or min(shared.mask_shape(object_shape)) < 1):
        raise ValueError(f"picture has shape {object_shape}. Give a flat one that is larger than the shifts' span.")
    uniform = shared is None and not constraint.rays and not empty
    coupling = shared or SeparateMasks(max(optics.patterns, 1 + uniform))
    wave_shape = coupling.wave_shape(coupling.mask_shape(object_shape))
    optics = optics.checked((coupling.frame_count, *wave_shape), real)
    shape = optics.natural_shape(wave_shape) if pattern_shape is None else tuple(pattern_shape)
    checks.stack_shapes("pattern_shape", shape, wave_shape, len(wave_shape))
    optics.check_shapes("pattern_shape", wave_shape, shape)
    optics = optics.with_lines_for(wave_shape, shape)
    if empty:
        coupling = WithEmpty(coupling, EmptyFrames(coupling.mask_count, jnp.asarray(1, real)))
    return Layout(
        coupling, optics if shared is None else optics.for_many_patterns(), shape, coupling.mask_count - uniform
    )


class _Scene(NamedTuple):
    """The settings that shape the compiled program."""

    constraint: Constraint
    mask: str
    errors: str
    noise_kind: str
    pattern_shape: Shape
    random_masks: int


class _Levels(NamedTuple):
    """The traced ones."""

    delta: Array
    gamma: Array
    noise: Array
    dead: Array


@static_program(0)
def _draw(
    scene: _Scene,
    key: Array,
    picture: Array,
    levels: _Levels,
    coupling: Coupling,
    optics: Optics,
    instrument: Instrument,
) -> tuple[Array, Array, Truth]:
    object_key, mask_key, noise_key = jax.random.split(key, 3)
    f = picture.astype(complex) if jnp.iscomplexobj(picture) else draw_object(object_key, picture, scene.constraint)
    keys = [mask_key, *(jax.random.fold_in(key, 2 + index) for index in range(1, scene.random_masks))]
    law = {"delta": levels.delta, "gamma": levels.gamma, "dead": levels.dead}
    masks = [draw_mask(key, coupling.mask_shape(f.shape), scene.mask, errors=scene.errors, **law) for key in keys]
    masks += [draw_mask(mask_key, f.shape, "uniform")] * (coupling.mask_count - len(masks))
    design, made = (jnp.stack(stack) for stack in zip(*masks, strict=True))

    bench = Bench(light_path(coupling, optics, design.shape[1:]), optics, design, instrument, scene.pattern_shape)
    true_mask, model = bench.true_masks() * made * design.conj(), bench.model()
    clean = root(model.propagator.restore(model.intensity(Estimate(f, true_mask))))
    level = levels.noise * (math.prod(bench.wave_shape) if scene.noise_kind == "photons" else 1)
    detect = functools.partial(add_noise, kind=scene.noise_kind, level=level)
    if len(clean) == 1:
        y = detect(noise_key, clean[0])[None]
    else:
        y = jax.vmap(detect)(jax.random.split(noise_key, len(clean)), clean)
    keep = 0 if len(design) == 1 else slice(None)
    return y, design[keep], Truth(f, true_mask[keep])
