"""One call from a picture to a problem and its truth."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.arithmetic import Shape, root
from pumjax.inputs import as_optics
from pumjax.optics.instrument import Instrument, as_instrument
from pumjax.optics.interface import Optics
from pumjax.optics.response import detected, misaligned, realised_mask
from pumjax.optics.scan import Scan, scan_of, spanned
from pumjax.priors.constraints import Constraint, NonNegative, check_constraint
from pumjax.problem import Problem
from pumjax.simulate.masks import draw_mask
from pumjax.simulate.noise import add_noise
from pumjax.simulate.objects import draw_object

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
            "auto". Dead pixels break any bound, so they want "auto" too.
        mask_shifts, object_shifts: One mask at several positions, and no other pattern. The mask is larger than the
            picture by their span, or smaller. See `Problem.from_magnitudes`.
        instrument: Defects that go into the data. The problem is not told of them.
        prior: See `Problem.from_magnitudes`.
    """
    picture = checks.picture(picture)
    check_constraint(constraint)
    checks.between("delta", delta, 0, 1)
    checks.between("gamma", gamma, 0, 1)
    checks.between("noise", noise, 0, np.inf)
    optics, patterns, shape, scan = arrange_bench(
        picture.shape, constraint, optics, pattern_shape, mask_shifts, object_shifts
    )
    checks.between("dead", dead, 0, 1, "It is the share of dead pixels, such as 0.03.")
    instrument = as_instrument(instrument or Instrument(), (patterns, *shape), jax.dtypes.canonicalize_dtype(float))
    levels = _Levels(*(checks.array("a level", x) * 1.0 for x in (delta, gamma, noise, dead)))
    y, estimate, truth = _draw(
        _Scene(constraint, mask, errors, noise_kind, shape, patterns), key, picture, levels, optics, instrument, scan
    )
    if bound is None:
        bound = levels.delta if errors == "even" else "auto"
    if not isinstance(bound, str) and np.ndim(bound):
        bound = checks.namespace(bound).broadcast_to(bound, estimate.shape[-picture.ndim :])
    bounds = [bound] * (1 if scan else _uncertain(constraint, patterns))
    bounds += [0.0 if isinstance(bound, str) else 0.0 * bound] * (0 if scan else patterns - len(bounds))
    problem = Problem.from_magnitudes(
        y,
        estimate,
        origin="corner",
        delta=bounds,
        constraint=constraint,
        ndim=picture.ndim,
        optics=optics,
        prior=prior,
        mask_shifts=mask_shifts,
        object_shifts=object_shifts,
    )
    return problem, truth


def arrange_bench(
    object_shape: Shape,
    constraint: Constraint,
    optics: Optics | None,
    pattern_shape: Shape | None,
    mask_shifts: Any,
    object_shifts: Any,
) -> tuple[Optics, int, Shape, Scan | None]:
    """Check a simulation's geometry. Return the optics, the number of patterns, their shape and the scan."""
    optics, real, scan = as_optics(optics), jax.dtypes.canonicalize_dtype(float), None
    patterns, wave_shape = max(optics.patterns, 1 if constraint.rays else 2), object_shape
    if mask_shifts is not None or object_shifts is not None:
        shifts, span = spanned("the shifts", object_shifts if mask_shifts is None else mask_shifts)
        mask_shape = tuple(n - s if mask_shifts is None else n + s for n, s in zip(object_shape, span, strict=False))
        if len(object_shape) != 2 or min(mask_shape) < 1:
            raise ValueError(f"The shifts span {span} pixels. Give a flat picture that is larger than that.")
        scan = scan_of(mask_shifts, object_shifts, False, mask_shape, len(shifts), real)
        patterns, wave_shape = len(shifts), mask_shape if mask_shifts is None else object_shape
    optics = optics.checked((patterns, *wave_shape), real)
    shape = optics.natural_shape(wave_shape) if pattern_shape is None else tuple(pattern_shape)
    checks.stack_shapes("pattern_shape", shape, wave_shape, len(wave_shape))
    optics.check_shapes("pattern_shape", wave_shape, shape)
    return optics.for_many_patterns() if scan else optics, patterns, shape, scan


class _Scene(NamedTuple):
    """The settings that shape the compiled program."""

    constraint: Constraint
    mask: str
    errors: str
    noise_kind: str
    pattern_shape: Shape
    patterns: int


class _Levels(NamedTuple):
    """The traced ones."""

    delta: Array
    gamma: Array
    noise: Array
    dead: Array


def _uncertain(constraint: Constraint, patterns: int) -> int:
    """Count the patterns with a random mask."""
    return patterns - (not constraint.rays)


@functools.partial(jax.jit, static_argnums=0)
def _draw(
    scene: _Scene,
    key: Array,
    picture: Array,
    levels: _Levels,
    optics: Optics,
    instrument: Instrument,
    scan: Scan | None,
) -> tuple[Array, Array, Truth]:
    object_key, mask_key, noise_key = jax.random.split(key, 3)
    f = picture.astype(complex) if jnp.iscomplexobj(picture) else draw_object(object_key, picture, scene.constraint)
    others = range(1, 1 if scan else _uncertain(scene.constraint, scene.patterns))
    mask_shape = scan.roles(scan.moving_shape, scan.patch_shape)[0] if scan else f.shape
    keys = [mask_key, *(jax.random.fold_in(key, 2 + index) for index in others)]
    law = {"delta": levels.delta, "gamma": levels.gamma, "dead": levels.dead}
    masks = [draw_mask(key, mask_shape, scene.mask, errors=scene.errors, **law) for key in keys]
    masks += [draw_mask(mask_key, f.shape, "uniform")] * (0 if scan else scene.patterns - len(masks))
    estimate, true_mask = (jnp.stack(stack) for stack in zip(*masks, strict=True))

    if scan is not None:
        scan, instrument = (
            scan.corrected(instrument),
            instrument.with_numbers({"exposure": None}),
        )
    if instrument.has("mask"):
        true_mask = realised_mask(instrument, estimate) * true_mask * estimate.conj()
    waves = scan.exit_waves(true_mask, f) if scan else true_mask * f[None]
    propagator = misaligned(optics, instrument, scene.pattern_shape).propagator(waves.shape[1:], scene.pattern_shape)
    clean = jnp.abs(propagator.restore(propagator.amplitude(propagator.forward(waves))))
    if instrument.has("detector"):
        clean = root(detected(instrument, clean**2))
    level = levels.noise * (waves[0].size if scene.noise_kind == "photons" else 1)
    detect = functools.partial(add_noise, kind=scene.noise_kind, level=level)
    if scene.patterns == 1:
        return detect(noise_key, clean[0]), estimate[0], Truth(f, true_mask[0])
    y = jax.vmap(detect)(jax.random.split(noise_key, scene.patterns), clean)
    keep = 0 if scan else slice(None)
    return y, estimate[keep], Truth(f, true_mask[keep])
