"""The parts of the one model join each other, and a coupling from outside joins them all."""

import re
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CLASSES, error, magnitudes, normal, phases, slow, some_thorough

import pumjax as pj
from pumjax.model.couplings.coupling import Estimate

pytestmark = pytest.mark.filterwarnings("ignore::pumjax.UniquenessWarning")
KEY, SIDE = jax.random.key(0), 12
SHIFTS = np.array([(0, 0), (1, 4), (4, 1), (3, 3), (2, 0)])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TurningMask(pj.Coupling):
    angles: jax.Array
    frame_count = property(lambda self: len(self.angles))

    def exit_waves(self, x, frames):
        middle = (len(x.object) - 1) / 2
        rows, columns = jnp.indices(x.object.shape) - middle
        cos, sin = (turn(jnp.asarray(self.angles)[frames])[:, None, None] for turn in (jnp.cos, jnp.sin))
        places = [cos * rows[None] + sin * columns[None] + middle, cos * columns[None] - sin * rows[None] + middle]
        return jax.scipy.ndimage.map_coordinates(x.mask[0], places, order=1) * x.object[None]


COUPLINGS = [
    {},
    {"mask_shifts": SHIFTS},
    {"object_shifts": SHIFTS + 0.3 * np.eye(5, 2)},
    {"coupling": TurningMask(np.array([0.0, 0.7, 1.9, 3.0]))},
]
OPTICS = [None, pj.FarField(633e-9, 7e-3, 32e-6, 5.5e-6), pj.NearField(633e-9, 0.5e-3, 8e-6)]
DEFECTS = {
    "background": 0.01,
    "blur": 0.3,
    "distance": 1.01,
    "center": (0.3, -0.2),
    "defocus": 0.5,
    "detector_rotation": 0.01,
    "mask_rotation": 0.02,
    "phase_depth": 0.9,
    "crosstalk": 0.3,
    "unmodulated": 0.05,
}


def drawn(seed):
    """Return a problem that knows its instrument, and its truth. Any twelve seeds in a row pair all the optics and
    couplings."""
    rng, coupling = np.random.default_rng(seed), COUPLINGS[seed % len(COUPLINGS)]
    constraint = [*CLASSES.values(), pj.PhaseOnly()][rng.integers(5)]
    numbers = {name: DEFECTS[name] for name in rng.choice(list(DEFECTS), rng.integers(4), False)}
    if coupling and rng.random() < 0.5:
        numbers["exposure"] = rng.uniform(0.5, 2, 4 if "coupling" in coupling else len(SHIFTS))
    unknowns = {"delta": 0.1, "bound": [None, "auto"][rng.integers(2)], "prior": [None, pj.Smooth(2)][rng.integers(2)]}
    options = {"constraint": constraint, "optics": OPTICS[seed % len(OPTICS)], **unknowns, **coupling}
    instrument = pj.Instrument(**numbers)
    problem, truth = pj.simulate.measure(KEY, 0.3 + rng.random((SIDE, SIDE)), instrument=instrument, **options)
    return problem.with_instrument(instrument), truth


@pytest.mark.parametrize("seed", [*range(3), *map(slow, range(3, 12))])
def test_any_combination_fits_its_own_truth(seed):
    problem, truth = drawn(seed)
    assert pj.relative_residual(problem, *truth) < 1e-4
    some = pj.predict_intensities(problem, *truth, frames=np.array([len(problem.magnitudes) - 1, 0]))
    np.testing.assert_allclose(some.clip(0), np.asarray(problem.magnitudes)[[-1, 0]] ** 2, atol=1e-4 * some.max())


@pytest.mark.slow
@pytest.mark.parametrize("seed", some_thorough(range(6), 3))
@pytest.mark.thorough
def test_any_combination_gives_one_answer_with_and_without_jit(seed):
    problem, truth = drawn(seed)

    def run(problem):
        return pj.solve(problem, start=(truth.object * 0.9 + 0.05, problem.mask), max_steps=30)

    eager, traced = run(problem), jax.jit(run)(problem)
    assert eager.residual < 0.5 * pj.relative_residual(problem, truth.object * 0.9 + 0.05)
    assert pj.relative_error(traced.object, eager.object) < 1e-3
    assert (traced.iterations, traced.status, traced.verdict) == (eager.iterations, eager.status, eager.verdict)
    assert traced.error_estimate == pytest.approx(float(eager.error_estimate), rel=0.02, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", some_thorough([3, 0, 1, 2, 4], 1))  # The first has a user's own coupling.
def test_empty_frames_join_any_coupling_and_a_series_any_optics(seed):
    rng, sharing = np.random.default_rng(seed), [*COUPLINGS, {"series": True}][seed]
    instrument = pj.Instrument(**{name: DEFECTS[name] for name in rng.choice(list(DEFECTS), 2, False)})
    picture = 0.3 + rng.random((3,) * ("series" in sharing) + (SIDE, SIDE))
    options = {"optics": OPTICS[seed % len(OPTICS)], "instrument": instrument, "empty": True, **sharing}
    problem, truth = pj.simulate.measure(KEY, picture, **options)
    problem = problem.with_instrument(instrument)
    assert pj.relative_residual(problem, *truth) < 1e-4

    start = truth.object * 0.9 + 0.05

    def run(problem):
        return pj.solve(problem, start=start, max_steps=30)

    eager, traced = run(problem), jax.jit(run)(problem)
    assert pj.relative_error(eager.object, truth.object) < 0.5 * pj.relative_error(start, truth.object)
    assert pj.relative_error(traced.object, eager.object) < 1e-3


@pytest.mark.parametrize("options", COUPLINGS)
def test_couplings_have_their_adjoints(options):
    rng, count = np.random.default_rng(0), 4 if "coupling" in options else len(SHIFTS)
    mask = phases(rng, SIDE, SIDE) if options else phases(rng, count, SIDE, SIDE)
    problem = pj.Problem.from_magnitudes(np.ones((count, 24, 24)), mask, origin="corner", **options)
    f, waves = normal(rng, *problem.object_shape), normal(rng, count, *problem.wave_shape)

    @jax.jit
    def maps(problem, f, waves):
        coupling = problem.bench.coupling
        forward = coupling.waves(Estimate(f, problem.mask))
        return forward, coupling.back_to_object(waves, problem.mask), coupling.back_to_mask(waves, f)

    forward, on_object, on_mask = maps(problem, f, waves)
    np.testing.assert_allclose([np.vdot(f, on_object), np.vdot(mask, on_mask)], np.vdot(forward, waves), rtol=1e-4)


def test_quarter_turns_of_the_documented_coupling_are_numpy_rotations():
    rng = np.random.default_rng(0)
    mask, f = phases(rng, 8, 8), rng.random((8, 8))
    expected = magnitudes([np.rot90(mask, turns) * f for turns in range(3)], (16, 16))
    problem = pj.Problem.from_magnitudes(
        expected, mask, origin="corner", coupling=TurningMask(np.pi / 2 * np.arange(3))
    )
    np.testing.assert_allclose(pj.predict_intensities(problem, f), expected**2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["joint", "gradient"])
@pytest.mark.thorough
def test_the_documented_coupling_is_simulated_solved_and_judged_under_jit_and_vmap(method):
    picture = pj.simulate.image("astronaut", 16)

    @jax.jit
    @jax.vmap
    def run(key, angles):
        problem, truth = pj.simulate.measure(key, picture, delta=0.2, noise=0.01, coupling=TurningMask(angles))
        result = pj.solve(problem, method, key=key)
        return result, pj.relative_error(result.object, truth.object)

    results, errors = run(jax.random.split(KEY), np.float32([[0, 0.7, 1.9], [0, 1.1, 4]]))
    assert (errors < 0.03).all() and (results.verdict == pj.Verdict.GOOD).all()
    assert (abs(np.log2(results.error_estimate / errors)) < 1).all()


@pytest.mark.slow
@pytest.mark.thorough
def test_the_documented_coupling_is_calibrated_and_drawn():
    options = {"delta": 0.1, "noise": 0.01, "coupling": TurningMask(np.array([0, 0.7, 1.9]))}
    real = pj.Instrument(exposure=np.array([1, 1.5, 1 / 1.5]))
    problem, truth = pj.simulate.measure(KEY, pj.simulate.image("astronaut", 16), instrument=real, **options)
    result = pj.calibrate(problem, fit="exposure")
    np.testing.assert_allclose(result.instrument.exposure, real.exposure, rtol=0.01)
    assert error(result, truth) < 0.03 and len(pj.plot_result(problem, result).axes) > 4


@dataclass(frozen=True)
class Unregistered(TurningMask):
    pass


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coupling": TurningMask}, "Pass an instance"),
        ({"coupling": Unregistered(np.zeros(5))}, "register_dataclass"),
        ({"coupling": TurningMask(np.zeros(3))}, "3 frames, but there are 5"),
        ({"coupling": TurningMask(np.zeros(5)), "mask_shifts": SHIFTS}, "both given"),
        ({"coupling": TurningMask(np.zeros(5)), "instrument": pj.Instrument(positions=0 * SHIFTS)}, "no shifts"),
    ],
)
def test_bad_couplings(options, message):
    with pytest.raises(ValueError, match=message):
        pj.Problem.from_magnitudes(np.ones((5, 16, 16)), np.ones((8, 8), complex), origin="corner", **options)


def test_phase_only_data_fit_however_the_instrument_is_given():
    rng, stray = np.random.default_rng(0), pj.Instrument(background=200.0)
    masks, f = phases(rng, 2, 8, 8), phases(rng, 8, 8)

    def build(**options):
        y = 1000 * magnitudes(masks * f, (16, 16)) ** 2 + 200
        return pj.Problem.from_intensities(y, masks, origin="corner", constraint=pj.PhaseOnly(), **options)

    first = build(instrument=stray)
    for problem in (first, build(instrument=first.instrument), build().with_instrument(stray)):
        assert problem.instrument.background == 200 and pj.relative_residual(problem, f) < 1e-4
    with pytest.raises(ValueError, match="background is as bright"):
        first.with_instrument(pj.Instrument(background=1e4))


def test_a_drawn_object_meets_a_constraint_of_ones_own():
    @dataclass(frozen=True)
    class Imaginary(pj.Constraint):
        rays = (1j, -1j)

        def project(self, z):
            return 1j * z.imag

    f = np.asarray(pj.simulate.draw_object(KEY, np.full((8, 8), 2.0), Imaginary()))
    assert set(f.ravel()) == {2j, -2j}


@pytest.mark.slow
def test_every_matrix_product_names_the_highest_precision():
    options = {"origin": "corner", "optics": OPTICS[1], "prior": pj.Smooth(), "object_shifts": SHIFTS, "delta": "auto"}
    for mask in (phases(np.random.default_rng(0), 8, 8), None):
        problem = pj.Problem.from_magnitudes(np.ones((5, 24, 24)), mask, **options)
        lines = jax.jit(pj.calibrate).lower(problem).as_text().splitlines()
        products = [line for line in lines if re.search(r"stablehlo\.(dot_general|convolution)", line)]
        assert products and all("HIGHEST" in line for line in products)
