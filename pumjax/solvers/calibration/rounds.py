"""The rounds of a calibration: search and descend by turns, then keep the numbers that the data support."""

from typing import NamedTuple

import numpy as np

from pumjax._core.arrays import select
from pumjax._core.control import repeat_while, when
from pumjax._core.shapes import Count, Flag
from pumjax.model.defects import Numbers
from pumjax.solvers.calibration.candidates import Calibration, Trial, better
from pumjax.solvers.calibration.inference import Inference
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.linear.model import Point
from pumjax.solvers.watch import Watch


class Rounds(NamedTuple):
    """How far the rounds have come."""

    best: Trial
    latest: Point
    """Where the next round starts. From the best point again, a round that missed would only miss again."""
    count: Count
    misses: Count
    """Rounds in a row that gained little."""
    needless: Flag
    """Whether a descent from a sound first fit fitted as well, and predicted the withheld pixels no better."""


def take_rounds(
    work: Calibration, first: Trial, sound: Flag, count: int | None, watch: Watch, earlier: Rounds | None = None
) -> Rounds:
    """Take so many rounds, or by default go on while they gain. ``sound`` says that the first fit left only noise.

    The watch is offered the rounds so far, and a later run may go on from those as the ``earlier`` ones.
    """
    beam, instrument = not work.searches, work.task.bench.instrument
    most, gain = (TUNING.most_beam_rounds, TUNING.beam_round_gain) if beam else (TUNING.most_rounds, TUNING.round_gain)
    usual = {
        name: np.asarray(kind.usual, work.task.real)
        for name in work.given
        if (kind := instrument.kind(name)).usual is not None
    }
    automatic = np.bool_(count is None)
    lost = automatic & (first.scores.residual > TUNING.lost_residual) & work.task.mask.known & (len(usual) > 1)
    probes = automatic & sound & ~lost
    # The first rounds cannot miss: a descent may end worse and yet on better numbers, which only a search then shows.
    extra = 1 + lost.astype(np.int32)

    def from_usual_values() -> Point:
        numbers = {name: instrument.kind(name).to_fit(usual) for name in usual}
        return first.point._replace(numbers=first.point.numbers | numbers)

    def one_round(rounds: Rounds) -> Rounds:
        probing = probes & (rounds.count == 0)
        guessing = lost & (rounds.count == 1)
        start = when(guessing, from_usual_values, rounds.latest)
        # An unknown beam can follow any wrong fit downhill, so it needs no search.
        start = when(not beam and ~probing, lambda: work.searched(start), start)

        def cut_short(found: Trial) -> Rounds:
            return rounds._replace(best=better(rounds.best, found))

        found = work.descended(start, work.fitted, watch=watch.counting(rounds.count, kept=cut_short))
        if watch.stopped:
            return cut_short(found)
        conclusive = probing & (gain * found.scores.cost < first.scores.cost) & (first.scores.free_cost > 0)
        needless = conclusive & (found.scores.free_cost >= first.scores.free_cost)
        best = select(needless, rounds.best, better(rounds.best, found))
        missed = ~(best.scores.cost < gain * rounds.best.scores.cost) & (rounds.count >= extra)
        watch.report(rounds.count + 1, best.scores.residual)
        near = ~guessing & (found.scores.residual < TUNING.descent_reach * best.scores.residual)
        after = Rounds(
            best, select(near, found.point, best.point), rounds.count + 1, (rounds.misses + 1) * missed, needless
        )
        watch.offer(lambda: after)
        return after

    def going(rounds: Rounds) -> Flag:
        if count is not None:
            return (rounds.count < count) & (not watch.stopped)
        close = rounds.best.scores.residual < TUNING.close_residual
        hopeful = (rounds.misses == 0) | (~close & (rounds.misses < TUNING.most_misses))
        return hopeful & (rounds.count < most + extra) & ~rounds.needless & (not watch.stopped)

    return repeat_while(going, one_round, earlier or Rounds(first, first.point, np.int32(0), np.int32(0), np.False_))


def keep_supported(work: Calibration, best: Trial) -> tuple[Trial, Inference]:
    """Drop the numbers that the data do not support, and fit the others once more."""
    found = work.inferred(best.point, work.fitted, TUNING.refit_steps)
    best = work.descended(_with_numbers(work, best, found.numbers), found.active)
    return best, work.inferred(best.point, found.active, TUNING.last_refit_steps)


def _with_numbers(work: Calibration, best: Trial, numbers: Numbers) -> Point:
    """Return a start for a descent on other numbers. If those fit far worse, the object must be searched for again."""
    point = best.point._replace(numbers=numbers)
    if not work.searches:
        return point
    far = work.scored(point).scores.residual > TUNING.descent_reach * best.scores.residual
    return when(far, lambda: work.searched(point), point)
