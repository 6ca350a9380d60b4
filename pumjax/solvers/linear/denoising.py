"""The prior, for methods whose steps cannot use it."""

from pumjax._core.arithmetic import root
from pumjax._core.arrays import xp
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer


def denoised_once(task: Task, x: Estimate) -> Answer:
    """Return a descent's best estimate, with the prior applied to it at its stated weight or the usual one."""
    if task.object.prior is None:
        return Answer(x)
    data, weight = task.noise.weighted(task.data), xp.asarray(task.object.prior_weight, task.norm.dtype)
    variance = data.mean_square_misfit(task.reading(x)) / task.determinacy.surplus * task.unit_variance()
    f = xp.where(weight > 0, task.object.denoised(x.object, weight * root(variance)), x.object)
    return Answer(x._replace(object=f), prior_weight=weight, unregularised=x)
