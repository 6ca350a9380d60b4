"""What a mask that lies between the object's pixels leaves in the image.

Where two of its pixels meet within one of the object's, their light partly cancels. How much depends on their phase
errors, which the model lacks. So the object takes up a wrong modulus, with no misfit, and most of all in dim pixels.
"""

import functools

import numpy as np

from pumjax._core.arithmetic import abs2, as_complex, ratio, root, scale
from pumjax._core.arrays import xp
from pumjax._core.control import when
from pumjax._core.shapes import Object, OnMasks, OnObject, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.smoothness import local_mean
from pumjax.problem.task import Task

_ON_THE_GRID = 1e-5  # Of the masks' light. A smaller `Bench.modulus_variance` is rounding.
_DIM = 0.25  # A pixel with less than this share of its neighbours' light is dim, and shows much noise.
_SHOWN = 0.1  # Marks that are there show about this share of their variance or more, since they also bend the means.


def with_marks_removed(task: Task, x: Estimate, reading: Readings, spread: Scalar) -> tuple[Estimate, Scalar]:
    """Let each pixel lean on its neighbours as far as its light is in doubt. Returns the relative error that stays.

    The estimate gives this ``reading``, and the masks' phase errors have this ``spread``, in radians.
    """
    as_it_is = x, task.real.type(0)
    if (variance := task.bench.modulus_variance()) is None:
        return as_it_is
    is_moved = xp.sum(variance) > _ON_THE_GRID * xp.sum(abs2(task.mask.nominal))
    doubt = spread**2 * variance * (not task.mask.free_modulus)
    return when(is_moved, lambda: _cleaned(task, x, reading, doubt), as_it_is)


def _cleaned(task: Task, x: Estimate, reading: Readings, variance: OnMasks) -> tuple[Estimate, Scalar]:
    # A magnitude shows half of a change of the field, and the fit has taken up part of the noise.
    noise = 2 * task.data.mean_square_misfit(reading) / task.determinacy.surplus**2

    light, doubt = (task.coupling.light_on_object(mask) for mask in (x.mask, scale(x.mask, root(variance))))
    f, square_error = task.object.per_object(functools.partial(_filtered, noise), x.object, light, doubt)
    return x._replace(object=task.object.nearest(f)), root(ratio(xp.sum(square_error), xp.sum(abs2(f))))


def _filtered(noise: Scalar, f: Object, light: OnObject, doubt: OnObject) -> tuple[Object, OnObject]:
    """Apply a Wiener rule, and return the squared error too. Each variance here is the object's times the light."""
    around = local_mean(light) + np.finfo(light.dtype).eps

    def as_around(variance: OnObject) -> OnObject:
        return light * local_mean(variance) / around

    mean = as_complex(local_mean(light * f.real) / around, local_mean(light * f.imag) / around)
    scatter, marks = light * abs2(f - mean), ratio(doubt, light) * abs2(mean)
    detail = as_around(scatter)
    # Errors that neighbours share leave no marks. So see whether the pixels in doubt scatter more than the others.
    expected, found = marks - as_around(marks), scatter - detail - noise * (1 - light / around)
    expected, found = (ratio(x, detail + marks + noise) for x in (expected, found))
    marks = marks * xp.clip(ratio(xp.sum(expected * found), xp.sum(expected**2)) / _SHOWN, 0, 1) ** 2
    wrong = marks + xp.where(light < _DIM * around, noise, 0)
    kept = 1 - ratio(wrong, detail + wrong)
    return mean + scale(f - mean, kept), kept * ratio(marks, light)
