"""One call from a picture to a problem and its truth."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pumjax._core import checks
from pumjax._core.arithmetic import root
from pumjax._core.arrays import xp
from pumjax._core.parts import Part, as_part
from pumjax._core.programs import static_kernel
from pumjax._core.shapes import Shape
from pumjax.model.couplings.coupling import Coupling, Estimate, per_frame
from pumjax.model.forward import Bench
from pumjax.model.instrument import Instrument
from pumjax.model.laws.constraints import Constraint, NonNegative, check_constraint
from pumjax.model.laws.mask_law import UnknownMask
from pumjax.model.optics.microscope import Microscope
from pumjax.problem.record import Problem
from pumjax.simulate.layout import arrange_bench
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
    mask: Any = "high",
    delta: ArrayLike = 0.0,
    gamma: ArrayLike = 1.0,
    noise: ArrayLike = 0.0,
    noise_kind: Any = "gaussian",
    pattern_shape: Shape | None = None,
    optics: Any = None,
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
        picture: With one to three axes. A real array is the modulus (see `draw_object`); a complex one is the object.
        constraint: The object's class.
        mask: A kind for `draw_mask`, your own complex design, or a function ``(key, shape)`` that draws one. A stack
            has a mask for each pattern, and gets no uniform one added. A uniform mask has no errors.
        delta, gamma, errors, dead: See `draw_mask`.
        noise, noise_kind: See `add_noise`. For "photons", ``noise`` counts photons per object pixel and pattern.
        pattern_shape: By default twice the object's sides, or one period of a `FarField`.
        optics: A `FarField`, a `NearField` or a linear function. By default a plain FFT.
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
    if isinstance(optics, Microscope) and isinstance(mask, str):  # Its design is the stated defocus.
        bare = arrange_bench(picture.shape, None, optics=optics)
        mask = bare.optics.first_pupil(bare.mask_shape)  # type: ignore[attr-defined]
    own = own_masks(mask, jax.random.fold_in(key, 1), picture.shape, **sharing)
    geometry: dict[str, Any] = {
        "paired": not constraint.rays,
        "optics": optics,
        "pattern_shape": pattern_shape,
        "empty": empty,
    }
    layout = arrange_bench(picture.shape, None if own is None else own.shape, **geometry, **sharing)
    checks.between("dead", dead, 0, 1, "It is the share of dead pixels, such as 0.03.")
    levels = _Levels(*(checks.array("a level", x) * 1.0 for x in (delta, gamma, noise, dead)))
    own_noise = None
    if callable(noise_kind):
        own_noise, noise_kind = (
            as_part("The noise model", noise_kind, key, np.zeros(layout.pattern_shape), 0.0)[0],
            "own",
        )
    scene = _Scene(constraint, mask if own is None else "high", errors, noise_kind, layout.random_masks)
    count, ndim = layout.frames_with_object, picture.ndim - series
    uniform = np.ones((layout.coupling.mask_count, *layout.mask_shape), jax.dtypes.canonicalize_dtype(complex))
    y, estimate, truth = _draw(scene, key, picture, levels, layout.bench(uniform, instrument), own, own_noise)
    y, blank = y[:count] if count > 1 or series else y[0], y[count:] if empty else None
    unknown = isinstance(bound, str) and bound == "unknown"
    bound = 0.0 if unknown else bound
    if bound is None:
        bound = levels.delta if errors == "even" else "auto"
    if not isinstance(bound, str) and np.ndim(bound):
        bound = xp.broadcast_to(bound, estimate.shape[-ndim:])
    exact = 0.0 if isinstance(bound, str) else 0.0 * bound
    bounds = [bound] * layout.random_masks + [exact] * (layout.coupling.mask_count - layout.random_masks)
    if own is not None and own.ndim > ndim and not isinstance(bound, str):
        bounds = [bound * ~is_uniform for is_uniform in checks.uniform(own)]
    if isinstance(optics, Microscope):
        told: dict[str, Any] = {"origin": "corner", "optics": layout.optics, "prior": prior, "delta": 1.0}
        problem = Problem.from_magnitudes(y, estimate, **told)
        return dataclasses.replace(problem, coupling=dataclasses.replace(problem.coupling, periodic=True)), truth  # type: ignore[type-var]
    problem = Problem.from_magnitudes(
        y,
        UnknownMask(estimate.shape[-ndim:]) if unknown else estimate,
        origin="corner",
        delta=bounds,
        constraint=constraint,
        support=layout.support,
        ndim=ndim,
        optics=layout.optics,
        prior=prior,
        empty=blank,
        **sharing,
    )
    return problem, truth


def own_masks(mask: Any, key: Array, object_shape: Shape, **sharing: Any) -> Array | None:
    """Return a caller's design, or the one that their function draws. None stands for a kind of ours."""
    if isinstance(mask, str):
        return None
    if callable(mask):
        mask = mask(key, arrange_bench(object_shape, None, **sharing).mask_shape)
    return checks.mask(mask).astype(jax.dtypes.canonicalize_dtype(complex))


class _Scene(NamedTuple):
    """The settings that shape the compiled program."""

    constraint: Constraint
    mask: str
    errors: str
    noise_kind: str
    random_masks: int


class _Levels(NamedTuple):
    """The traced ones."""

    delta: Array
    gamma: Array
    noise: Array
    dead: Array


@static_kernel(1)
def _draw(
    scene: _Scene, key: Array, picture: Array, levels: _Levels, bench: Bench, own: Array | None, own_noise: Part | None
) -> tuple[Array, Array, Truth]:
    object_key, mask_key, noise_key = jax.random.split(key, 3)
    f = picture.astype(complex) if jnp.iscomplexobj(picture) else draw_object(object_key, picture, scene.constraint)
    keys = [mask_key, *(jax.random.fold_in(key, 2 + index) for index in range(1, scene.random_masks))]
    law = {"delta": levels.delta, "gamma": levels.gamma, "dead": levels.dead}
    drawn = [draw_mask(key, bench.design.shape[1:], scene.mask, errors=scene.errors, **law) for key in keys]
    design, made = (jnp.stack(stack) for stack in zip(*drawn, strict=True))
    errors = made * design.conj()
    if own is not None:
        design = jnp.broadcast_to(own, design.shape)
        is_absent = checks.uniform(design) & (not isinstance(bench.optics, Microscope))
        errors = jnp.where(per_frame(is_absent, design), 1, errors)
    design, errors = (jnp.concatenate([x, bench.design[len(x) :]]) for x in (design, errors))

    bench = dataclasses.replace(bench, design=design)
    true_mask, model = bench.true_masks() * errors, bench.model()
    clean = root(model.propagator.restore(model.intensity(Estimate(f, true_mask))))
    level = levels.noise * (math.prod(bench.wave_shape) if scene.noise_kind == "photons" else 1)
    detect = functools.partial(add_noise, kind=own_noise or scene.noise_kind, level=level)
    if len(clean) == 1:
        y = detect(noise_key, clean[0])[None]
    else:
        y = jax.vmap(detect)(jax.random.split(noise_key, len(clean)), clean)
    keep = 0 if len(design) == 1 else slice(None)
    return y, design[keep], Truth(f, true_mask[keep])
