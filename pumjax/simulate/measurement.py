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
from pumjax.optics.instrument import Instrument, as_instrument
from pumjax.optics.interface import Optics
from pumjax.optics.response import detected, misaligned, realised_mask
from pumjax.priors.constraints import Constraint, NonNegative, check_constraint
from pumjax.problem import Problem, as_optics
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
        instrument: Defects that go into the data. The problem is not told of them.
        prior: See `Problem.from_magnitudes`.
    """
    picture = checks.picture(picture)
    check_constraint(constraint)
    checks.between("delta", delta, 0, 1)
    checks.between("gamma", gamma, 0, 1)
    checks.between("noise", noise, 0, np.inf)
    optics, patterns, shape = arrange_bench(picture.shape, constraint, optics, pattern_shape)
    checks.between("dead", dead, 0, 1, "It is the share of dead pixels, such as 0.03.")
    instrument = as_instrument(instrument or Instrument(), (patterns, *shape), jax.dtypes.canonicalize_dtype(float))
    levels = _Levels(*(checks.array("a level", x) * 1.0 for x in (delta, gamma, noise, dead)))
    y, estimate, truth = _draw(
        _Scene(constraint, mask, errors, noise_kind, shape, patterns), key, picture, levels, optics, instrument
    )
    if bound is None:
        bound = levels.delta if errors == "even" else "auto"
    if not isinstance(bound, str) and np.ndim(bound):
        bound = checks.namespace(bound).broadcast_to(bound, picture.shape)
    bounds = [bound] * _uncertain(constraint, patterns)
    bounds += [0.0 if isinstance(bound, str) else 0.0 * bound] * (patterns - len(bounds))
    problem = Problem.from_magnitudes(
        y, estimate, origin="corner", delta=bounds, constraint=constraint, ndim=picture.ndim, optics=optics, prior=prior
    )
    return problem, truth


def arrange_bench(
    object_shape: Shape, constraint: Constraint, optics: Optics | None, pattern_shape: Shape | None
) -> tuple[Optics, int, Shape]:
    """Check a simulation's geometry. Return the optics, the number of patterns and their shape."""
    optics = as_optics(optics)
    patterns = max(optics.patterns, 1 if constraint.rays else 2)
    optics = optics.checked((patterns, *object_shape), jax.dtypes.canonicalize_dtype(float))
    shape = optics.natural_shape(object_shape) if pattern_shape is None else tuple(pattern_shape)
    checks.stack_shapes("pattern_shape", shape, object_shape, len(object_shape))
    optics.check_shapes("pattern_shape", object_shape, shape)
    return optics, patterns, shape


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
    scene: _Scene, key: Array, picture: Array, levels: _Levels, optics: Optics, instrument: Instrument
) -> tuple[Array, Array, Truth]:
    object_key, mask_key, noise_key = jax.random.split(key, 3)
    f = picture.astype(complex) if jnp.iscomplexobj(picture) else draw_object(object_key, picture, scene.constraint)
    others = range(1, _uncertain(scene.constraint, scene.patterns))
    keys = [mask_key, *(jax.random.fold_in(key, 2 + index) for index in others)]
    law = {"delta": levels.delta, "gamma": levels.gamma, "dead": levels.dead}
    masks = [draw_mask(key, f.shape, scene.mask, errors=scene.errors, **law) for key in keys]
    masks += [draw_mask(mask_key, f.shape, "uniform")] * (scene.patterns - len(masks))
    estimate, true_mask = (jnp.stack(stack) for stack in zip(*masks, strict=True))

    if instrument.has("mask"):
        true_mask = realised_mask(instrument, estimate) * true_mask * estimate.conj()
    propagator = misaligned(optics, instrument, scene.pattern_shape).propagator(f.shape, scene.pattern_shape)
    clean = jnp.abs(propagator.restore(propagator.amplitude(propagator.forward(true_mask * f[None]))))
    if instrument.has("detector"):
        clean = root(detected(instrument, clean**2))
    level = levels.noise * (f.size if scene.noise_kind == "photons" else 1)
    detect = functools.partial(add_noise, kind=scene.noise_kind, level=level)
    if scene.patterns == 1:
        return detect(noise_key, clean[0]), estimate[0], Truth(f, true_mask[0])
    y = jax.vmap(detect)(jax.random.split(noise_key, scene.patterns), clean)
    return y, estimate, Truth(f, true_mask)
