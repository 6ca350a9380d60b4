"""The default method on a scan: passes in batches first, and the search only for what they leave."""

from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from pumjax.fit import Fit, Status
from pumjax.model.misfit import whiteness
from pumjax.runtime import program, when
from pumjax.shapes import Flag
from pumjax.solvers.batches.method import Batches
from pumjax.solvers.batches.tuning import TUNING
from pumjax.solvers.fitting import Limits, Start, fit
from pumjax.solvers.joint.final_fit import is_tuned
from pumjax.solvers.loop import Watch
from pumjax.solvers.method import Method
from pumjax.task import Task


def fit_by_default(
    search: Method, task: Task, key: PRNGKeyArray, start: Start | None, limits: Limits, starts: int, watch: Watch
) -> Fit:
    """Like `fit`, but where many frames share one mask and one object, passes in batches go first."""
    coupling = task.coupling
    many = coupling.mask_count == 1 and coupling.frames_per_object >= TUNING.many_frames
    if not (many or task.has_unknown_beam) or task.model.detector.mixes_frames:
        return fit(search, task, key, start, limits, starts, watch)
    passes = fit(Batches(), task, key, start, limits, watch=watch)

    def searched() -> Fit:
        return fit(search, task, key, Start(passes.answer.estimate), limits, starts, watch)

    if starts > 1 or is_tuned(task):  # Only the search's final fit finds a prior's weight, a soft law or the noise.
        return searched()
    return when(_has_stalled(task, passes, limits.tol), searched, passes)


@program
def _has_stalled(task: Task, passes: Fit, tol: ArrayLike) -> Flag:
    """Tell whether the passes ended by themselves, and left more than noise."""
    field = task.data.field(passes.answer.estimate)
    white = whiteness(task.bench, task.model.propagator.restore(task.data.misfit(field)))
    residual = task.residual(task.data, field)
    is_noise = (residual < TUNING.stall_residual) & (white > TUNING.noise_whiteness)
    return (
        (passes.status == Status.CONVERGED)
        & ~is_noise
        & (passes.history[-1] > tol)
        & (residual > TUNING.close_residual)
    )
