"""Trying the usual mistakes on a measurement."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from tqdm.auto import tqdm

from pumjax.calibrating import calibrate
from pumjax.evidence.result import Result, Verdict
from pumjax.io.assembly import assemble
from pumjax.io.conventions import Conventions
from pumjax.io.loading import Files, read_files
from pumjax.io.masks import is_unknown
from pumjax.problem.record import Problem
from pumjax.solvers.plan import Joint
from pumjax.solvers.search.schedule import Stage
from pumjax.solving import solve

_EXACT = 1e-3  # Fits below this count as equally good.
# Every reading gets the same effort: some continuation, a search and a cooling.
_SCREEN = Joint(
    schedule=(
        Stage(40, 0.99, 0.6, 1.4),
        Stage(40, 0.99, 0.8, 1.2),
        Stage(80, 0.99),
        Stage(30, 0.94),
        Stage(20, 0.8),
        Stage(20, 0.5),
    )
)
_BEAM_MARGIN = 1.05  # A wrong axis leaves about the mean pattern's residual, and the right one clearly less.
_FINALISTS = 3
_CLEAR_GAIN = 0.7  # A pair of mistakes that leaves less than this share of the residual ends the search for more.
_KINDS = {"origin": "beam", "center": "beam", "quantity": "values", "delta": "bound"}
_KINDS |= dict.fromkeys(("mask_transpose", "mask_flip", "mask_conjugate"), "mask")
_KINDS |= dict.fromkeys(("shift_transpose", "shift_flip"), "positions")
_BEAM_SCREEN = Joint(schedule=(Stage(10, 0.8), Stage(10, 0.5)))  # Many patterns show a wrong axis at once.


class Finding(NamedTuple):
    """One way to read the files, such as with a flipped mask, and how well it fits."""

    name: str
    changes: dict[str, Any]
    """The `Setup` fields that give this reading. The reading as given has none."""
    residual: float
    verdict: Verdict
    tied: bool
    """Whether the data cannot tell it from the best reading."""
    calibration: Result | None = None
    """What `calibrate` makes of the best reading, unless that is good as it is."""


def diagnose(setup: Conventions, *, key: Array | None = None, progress: bool = False) -> list[Finding]:
    """Fit the data under each usual mistake, and return the readings, best first.

    It varies the origin, intensity against magnitude, the mask's orientation and the sign of its
    phase, the beam centre by up to two pixels, and delta: one at a time, and if that gives no good fit, two at once.
    It ends by calibrating the best reading. If the first finding has no changes, no reading was better.
    """
    given, (setup, files) = setup, read_files(setup)
    if is_unknown(setup) and not (setup.mask is None and files.positions is not None):
        raise ValueError(
            "An unknown mask absorbs a flip, a wrong origin and a wrong beam centre, so there is nothing to diagnose. "
            "Check the mask's size, the dark level and --quantity."
        )
    readings = list(_readings(setup, files, given.center is not None))
    findings: dict[str, Finding] = {}
    unknown_beam = files.positions is not None and setup.mask is None
    refusals: list[ValueError] = []

    def build(changes: dict[str, Any]) -> Problem:
        bounds: dict[str, Any] = {}
        if "delta" in changes:
            bounds["delta"] = [np.array(x) for x in np.broadcast_to(changes["delta"], len(files.delta))]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return assemble(dataclasses.replace(setup, **changes), files._replace(**bounds))[0]

    def fit(name: str, changes: dict[str, Any], method: Joint = _SCREEN, limit: int | None = None) -> float:
        bar.update()
        try:
            problem = build(changes)
        except ValueError as error:  # Such as a transposed mask that does not fit the pattern.
            refusals.append(error)
            return np.inf
        if problem.free_modulus and problem.scan is not None:
            method, limit = _BEAM_SCREEN, None
        result = solve(problem, method, key=key, tol=_EXACT / 2, max_steps=limit)
        if name not in findings or result.residual < findings[name].residual:
            findings[name] = Finding(name, changes, float(result.residual), Verdict(int(result.verdict)), False)
        return float(result.residual)

    def search_leaders() -> list[Finding]:
        """A short fit can miss a hard problem, so the leaders and the reading as given get the full search."""
        ranked = sorted(findings.values(), key=lambda finding: finding.residual)
        if ranked[0].residual > _EXACT or "delta" in ranked[0].changes:
            wider = [finding for finding in ranked if "delta" in finding.changes]
            others = [finding for finding in ranked if finding.changes and finding not in wider]
            same = [finding for finding in ranked if not finding.changes]
            for finding in same + others[: _FINALISTS - 1] + wider[:1]:
                fit(finding.name, finding.changes, Joint(attempts=2), 1800)
        return _rank(list(findings.values()))

    with tqdm(unit=" fits", disable=not progress, leave=False) as bar:
        for reading in readings:
            fit(*reading)
        if not findings:
            raise refusals[0]
        ranked = _rank(list(findings.values()), _BEAM_MARGIN) if unknown_beam else search_leaders()
        if ranked[0].verdict != Verdict.GOOD and not unknown_beam:
            for name, changes in _pairs(sorted(findings.values(), key=lambda finding: finding.residual)):
                if fit(name, changes) < _CLEAR_GAIN * ranked[0].residual and findings[name].verdict == Verdict.GOOD:
                    break
            ranked = search_leaders()
    best = ranked[0]
    if best.verdict != Verdict.GOOD and setup.constraint.relaxed == setup.constraint:
        best = best._replace(calibration=calibrate(build(best.changes), key=key))
    return [best, *ranked[1:]]


def _pairs(singles: list[Finding]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Combine mistakes of different kinds. The few coarse ones come first, and otherwise those that fit better."""
    kinds = [(_KINDS[next(iter(one.changes))], one) for one in singles if one.changes]
    pairs = [(a, b) for a, b in itertools.combinations(kinds, 2) if a[0] != b[0]]
    fine = [sum(one.changes.get("center") is not None or "delta" in one.changes for _, one in pair) for pair in pairs]
    for index in np.argsort(fine, kind="stable"):
        (_, first), (_, second) = pairs[index]
        yield f"{first.name}, and {second.name}", first.changes | second.changes


def _readings(setup: Conventions, files: Files, centred_by_hand: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    def differing(**fields: Any) -> dict[str, Any]:
        return {field: value for field, value in fields.items() if value != getattr(setup, field)}

    yield "as given", {}
    if setup.origin == "corner":
        yield "zero frequency at the centre", {"origin": "center"}
    else:
        yield "zero frequency at the corner", {"origin": "corner"} | ({"center": None} if centred_by_hand else {})
    other = "magnitude" if setup.quantity == "intensity" else "intensity"
    yield f"each value is {'an' if other == 'intensity' else 'a'} {other}", {"quantity": other}

    last = (setup.ndim - 2, setup.ndim - 1)
    flips = {"": (), "flipped up-down": last[:1], "flipped left-right": last[1:], "flipped both ways": last}
    for negate, transpose, (words, axes) in itertools.product((False, True), (False, True), flips.items()):
        name = ", ".join(filter(None, ("transposed" * transpose, words, "with its phase negated" * negate)))
        if name and setup.mask is not None:
            turn, flip = setup.mask_transpose ^ transpose, tuple(sorted(set(setup.mask_flip) ^ set(axes)))
            sign = setup.mask_conjugate ^ negate
            yield f"mask {name}", differing(mask_transpose=turn, mask_flip=flip, mask_conjugate=sign)

    for transpose, axes in itertools.product((False, True), ((), (0,), (1,), (0, 1))):
        negated = " and ".join(("rows", "columns")[axis] for axis in axes)
        name = ", ".join(filter(None, ("swapped" * transpose, negated and f"{negated} negated")))
        if name and files.positions is not None:
            order = files.positions.with_other_order(setup) if transpose else setup.shift_transpose
            flip = tuple(sorted(set(setup.shift_flip) ^ set(axes)))
            yield f"positions {name}", differing(shift_transpose=order, shift_flip=flip)
    if files.positions is not None and setup.mask is None:  # An unknown beam absorbs all the other mistakes.
        return

    if setup.center is not None:
        shifts = itertools.product(range(-2, 3), repeat=setup.ndim)
        for shift in sorted(shifts, key=lambda shift: np.abs(shift).sum())[1:25]:
            center = tuple(c + s for c, s in zip(setup.center, shift, strict=True))
            yield f"beam centre at {center}", {"center": center}

    if any(frame.dtype.kind == "U" for frame in files.delta):  # "auto" is as wide as can be.
        return
    given = np.array([frame.max() for frame in files.delta])
    # A complex object needs its known masks to stay known, unless it has no others.
    uncertain = given > 0 if given.any() else np.array([np.ptp(np.angle(frame)) > 0 for frame in files.masks])
    if not setup.constraint.rays and uncertain.all():
        uncertain[-1] = False
    ceiling = 0.9 / max(len(setup.constraint.rays), 1)
    for more in (0.1, 0.2, 0.3, 0.45):
        if uncertain.any() and (wider := round(float(given.max()) + more, 3)) <= ceiling:
            bounds = tuple(wider if flag else 0.0 for flag in uncertain)
            yield f"delta {wider:g}", {"delta": bounds if len(set(bounds)) > 1 else wider}


def _rank(findings: list[Finding], poor_margin: float = 1.3) -> list[Finding]:
    """Order by fit. Among readings that fit alike, the smallest change comes first."""

    def score(finding: Finding) -> float:
        # A wider bound lowers any residual, so it must do so by a margin, and give a fit that can be trusted.
        handicap = 1 if "delta" not in finding.changes else 1.25 if finding.verdict == Verdict.GOOD else 10
        # Among hundreds of pairs some fit a little better by chance.
        handicap *= 1 / _CLEAR_GAIN if ", and " in finding.name else 1
        return max(np.nan_to_num(finding.residual, nan=np.inf), _EXACT) * handicap

    best = min(findings, key=score)
    # The best of many failed fits is no finding, unless it is far better than the reading as given.
    margin = 1.03 if best.verdict == Verdict.GOOD else poor_margin
    tied = [finding._replace(tied=True) for finding in findings if score(finding) <= margin * score(best)]
    if best.verdict != Verdict.GOOD and tied[0].changes:
        tied = [finding for finding in tied if score(finding) <= 1.03 * score(best)]
    names = {finding.name for finding in tied}
    return tied + sorted((finding for finding in findings if finding.name not in names), key=score)
