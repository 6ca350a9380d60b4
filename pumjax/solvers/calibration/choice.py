"""Which of the instrument's numbers to fit, and which to fit again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pumjax._core import checks
from pumjax._core.arrays import concrete
from pumjax.model.defects import KINDS, Situation
from pumjax.problem.record import Problem


class Choice(NamedTuple):
    """The numbers of a calibration."""

    fitted: dict[str, Any]
    """Their names, each with a flag. That is False only if traced masks turn out to be uniform."""
    held_fixed: tuple[str, ...]
    """Those that apply, but that the object would absorb."""


def choose(problem: Problem, fit: Sequence[str] | str | None) -> Choice:
    """Check the names that a caller wants fitted. None stands for all that apply and can be told apart."""
    design = problem.bench.design
    if not problem.designed:
        uniform: Any = False
    elif concrete(design):
        uniform = checks.uniform(np.asarray(design)).all()
    else:
        uniform = problem.uniform_masks or checks.uniform(design).all()
    if concrete(uniform):
        names, held_fixed = _names(problem, fit, bool(uniform))
        choice = Choice(dict.fromkeys(names, np.True_), held_fixed)
    else:
        (names, held_fixed), if_uniform = _names(problem, fit, False), _names(problem, fit, True)[0]
        choice = Choice({name: ~uniform | (name in if_uniform) for name in names}, held_fixed)
    if not names:
        absorbed = ", ".join(held_fixed)
        raise ValueError(f"The object would absorb {absorbed}, so no fit can find it. Constrain the object.")
    return choice


def _names(problem: Problem, fit: Sequence[str] | str | None, uniform: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
    bench = problem.bench
    situation = Situation(
        bench.coupling,
        bench.optics,
        any_phase=not problem.constraint.excludes_twin,
        free_mask=problem.free_modulus or not problem.designed,
        uniform_masks=uniform,
        fixed_modulus=problem.constraint.fixes_modulus,
        free_modulus=problem.free_modulus,
        hides_gap=problem.hides_gap and (problem.prior is None or problem.optics.mask_first),
    )
    kinds = {
        name: kind
        for name, kind in (KINDS | bench.instrument.kinds).items()
        if kind.applies(situation) and (problem.ndim == 2 or kind.in_volumes)
    }
    if fit is None:
        wanted = [kind for kind in kinds.values() if not (uniform and kind.needs_pattern)]
    else:
        names = [fit] if isinstance(fit, str) else list(fit)
        if not names:
            raise ValueError("fit is empty. Name the numbers to fit, or call solve.")
        for name in names:
            if name in KINDS.keys() - kinds.keys() and KINDS[name].needs:
                raise ValueError(f"fit names {name}, which needs a first guess. {KINDS[name].needs}")
            checks.choice("a name in fit", name, kinds)
        wanted = [kind for kind in kinds.values() if {kind.name, *kind.partners} & set(names)]
    absorbed = tuple(kind.name for kind in wanted if kind.is_absorbed(situation))
    return tuple(kind.name for kind in wanted if kind.name not in absorbed), absorbed
