"""The verdict's first question: is the answer unique? The linear model sees no twin and no shifted copy."""

import math
from typing import Any, NamedTuple

import numpy as np

from pumjax._core.arithmetic import abs2, norm, ratio
from pumjax._core.arrays import xp
from pumjax._core.control import when
from pumjax._core.shapes import Flag, Object, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.problem.determinacy import determinacy_of
from pumjax.problem.task import Task

_LEAST_VARIATION = 2  # Times the noise. Where a scan's frames differ by less, a lattice may lie in object or beam.
_LOOSE = 0.7  # Of the phase circle. Under a looser bound, a little noise hides what a wrong image leaves.
_TWIN_RESIDUAL = 0.4  # Times the closed share of the circle to the power 1.5, which is how a twin's misfit falls.
# To the few pixels of a sparse object, a soft law is as wide as a bound in this range. Within it, the bound is this
# many times the spread found: a wrong answer needs wide errors, and smears its light over more pixels.
_SOFT_SLACKS, _SLACK_PER_SPREAD = (0.75, 0.9), 3
_MOST_OPEN = 0.9  # Of a narrow mask's range. Even under a wider bound, wrong images leave as much as under this one.
_LITTLE_DIVERSITY = 0.5  # Of the phase circle.
_SMOOTH_LIKENESS = 0.7  # Of neighbours in an object. A twin or a mixture with one has less.
_DARK_EDGE = 0.01  # Of the mean light. If all objects have an edge this dark, they can shift with an unknown mask.


class Rivals(NamedTuple):
    """Whether other images fit the data, and how nearly."""

    unique: Flag
    """Whether no other image fits as well."""
    sparse: Flag
    """Whether that fails since the object has too few bright pixels."""
    slack: Scalar
    """The share of the phase circle that the bound leaves open."""
    loose: Flag
    """Whether wrong images nearly fit, for that or for a mask of little diversity."""
    residual: Scalar
    """About the least that a wrong image leaves."""
    faint_twin: Flag
    """Whether masks or frames differ so little that noise hides what a rival leaves. Two starts may agree on that."""
    flat_object: Flag
    """Whether a flat object under another beam would fit nearly as well."""


def rivals_of(task: Task, x: Estimate, spread: Scalar, own_residual: Scalar) -> Rivals:
    """Answer the question for a fit whose masks' errors have this root mean square, in units of π."""
    facts, phase, f = task.determinacy, task.mask.phase, x.object
    # Wide errors that were found without a bound hide wrong images as a loose bound would.
    even = xp.minimum(math.sqrt(3) * spread, 1)
    slack, weakness = task.slack_and_weakness(xp.where(phase.unbounded & (even > _LOOSE), even, phase.delta))
    felt = xp.maximum(slack, xp.clip(_SLACK_PER_SPREAD * spread, *_SOFT_SLACKS))
    felt = xp.where(xp.any(phase.unbounded) & (slack > 0), felt, slack)
    # A shifted pixel finds a mask of holes as it left it half of the time.
    sparse = _too_sparse(xp.maximum(felt, xp.where(_has_holes(task), 0.5, 0)), f)

    # A prior settles an ambiguous problem only if the answer is smooth.
    settled = when(task.needs_prior, lambda: task.object.least_likeness(f) > _SMOOTH_LIKENESS, np.bool_(True))
    unique = facts.unique & settled & ~sparse & ~_hides_in_mask(task, f)
    residual, flat_object = _twin_residual(task, slack), xp.asarray(False)
    if task.mask.free_modulus and task.coupling.shifts_object:  # Only the fitted beam shows how much positions overlap.
        unique &= determinacy_of(task.data, task.bench.sampling(), MaskLaw(x.mask, phase), task.object).unique
        flat = _flat_residual(task)
        residual, flat_object = xp.minimum(residual, flat), flat < residual

    variety: Any = 1.0
    if not task.object.constraint.excludes_twin:  # Only the difference between the masks then tells the twin.
        variety = task.coupling.innermost.variety(task.mask.nominal, task.bench.sampling())
        variety = xp.where(task.needs_prior, 1, variety)
    loose, faint_twin = xp.maximum(slack, weakness) >= _LOOSE, _TWIN_RESIDUAL * variety < own_residual
    faint_twin |= flat_object & (residual < _LEAST_VARIATION * own_residual)
    return Rivals(unique, sparse, slack, loose, residual * variety, faint_twin, flat_object)


def _twin_residual(task: Task, slack: Scalar) -> Scalar:
    """Return about the least residual of a wrong image, under a bound that leaves this share of the circle open."""
    rays, diversity = len(task.object.constraint.rays), xp.ones_like(slack)
    if rays and task.coupling.keeps_places and not task.bench.sampling().curved:
        # Only the range of the mask's phases then tells a real object from its twin and its shifts.
        diversity = xp.where(_has_holes(task) | task.bench.sampling().generic, 1, task.determinacy.diversity)
    closed = 1 - xp.clip(ratio(slack, diversity), slack, xp.maximum(slack, _MOST_OPEN))
    # A signed object's bound closes two arcs of half the width, and its twin leaves down to a quarter of the misfit.
    return _TWIN_RESIDUAL * diversity * closed**1.5 / max(rays, 1) ** 2 * task.contrast


def _flat_residual(task: Task) -> Scalar:
    """Return what a flat object leaves under the best beam. It is small if a beam can imitate a periodic object."""
    y, measured = task.data.target, task.data.measured
    mean = ratio(xp.sum(y * measured, axis=0, keepdims=True), xp.sum(measured, axis=0, keepdims=True, dtype=y.dtype))
    return norm((y - mean) * measured) / task.norm


def _too_sparse(slack: Scalar, f: Object) -> Flag:
    """Tell whether a shift or a twin may pass within the bound, by the paper's odds ``pixels · slack^(nonzero/2)``."""
    light = abs2(f)
    nonzero = ratio(xp.sum(light) ** 2, xp.sum(light**2))
    return f.size * slack ** (nonzero / 2) >= 1


def _has_holes(task: Task) -> Flag:
    """Tell whether masks differ from pixel to pixel mostly by being open or shut."""
    return (task.determinacy.diversity < _LITTLE_DIVERSITY) & xp.any(task.mask.nominal == 0)


def _hides_in_mask(task: Task, f: Object) -> Flag:
    """Tell whether a mask with no design can hide a change of the object that the error estimate does not count.

    In the near field that is the slow part of a phase, and in the far field a shift of objects with a dark edge.
    """
    if task.bench.optics.images and task.coupling.frames_per_object == 1:
        return ~task.mask.known & (not (task.mask.designed or task.object.smooth or task.object.constraint.rays))
    if (unanchored := task.half_turn_is_open) is None or task.coupling.shows_mask_alone:
        return np.bool_(False)
    light = abs2(f).sum(axis=0)
    edges = xp.stack([edge.mean() for edge in (light[0], light[-1], light[:, 0], light[:, -1])])
    return unanchored & (task.object.support is None) & (edges.min() < _DARK_EDGE * light.mean())
