"""A user's own optics, couplings, iterations, losses, priors and constraints."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import pumjax as pj

slow = pytest.mark.slow
PICTURE = pj.simulate.image("astronaut", 16)


def normal(rng, *shape):
    return (rng.normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def plain(seed=0, noise=0.0, **options):
    rng = np.random.default_rng(seed)
    mask = np.exp(2j * np.pi * rng.random(PICTURE.shape))
    y = abs(np.fft.fft2(mask * PICTURE, (32, 32), norm="ortho") + noise * normal(rng, 32, 32))
    options = {"origin": "corner", "constraint": pj.NonNegative()} | options
    return pj.Problem.from_magnitudes(np.fft.fftshift(y) if options["origin"] == "center" else y, mask, **options)


@pytest.fixture
def compiled():
    """Return how many programs a call compiles."""
    events = []

    def listen(event, *_, **__):
        events.append(event.endswith("backend_compile_duration"))

    def count(call):
        events.clear()
        jax.block_until_ready(call())
        return sum(events)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield count
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module")
def manual():
    """The functions of the manual's examples, without the lines that run them."""
    blocks, names = (
        re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/parts.md").read_text(), re.DOTALL),
        {},
    )
    assert max(len(block.splitlines()) for block in blocks) <= 20
    exec(re.sub(r"(?m)^(assert|slope) .*", "", "\n".join(blocks)), names)
    return names


@slow
@pytest.mark.parametrize(
    "name", ["through_a_matrix", "behind_a_turning_mask", "with_my_iteration", "with_my_loss", "with_my_prior"]
)
@pytest.mark.slow
@pytest.mark.thorough
def test_each_example_of_the_manual_runs_under_jit_and_vmap(manual, name):
    inputs = {"through_a_matrix": normal(np.random.default_rng(0), 2, 64), "with_my_prior": jnp.array([0.0, 0.3])}
    errors = jax.jit(jax.vmap(manual[name]))(inputs.get(name, jax.random.split(jax.random.key(1))))
    assert errors[1] < errors[0] < 0.3 if name == "with_my_prior" else errors.max() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_a_complex_line_behind_a_gaussian_matrix_of_any_gain(seed):
    rng = np.random.default_rng(seed)
    matrix, f = 10.0 ** rng.uniform(-3, 3) * normal(rng, 48, 8 * 48), normal(rng, 48)
    optics, noisy = (
        Partial(lambda matrix, waves: waves @ matrix, matrix),
        abs(f @ matrix) * (1 + 0.03 * rng.normal(size=384)),
    )
    exact, rough = (
        pj.solve(pj.Problem.from_magnitudes(y.astype("f4"), np.ones(48, "c8"), origin="corner", optics=optics))
        for y in (abs(f @ matrix), noisy)
    )
    assert pj.relative_error(exact.object, f) < 1e-3 and exact.verdict == rough.verdict == pj.Verdict.GOOD
    assert 0.5 < rough.error_estimate / pj.relative_error(rough.object, f) < 2 and "good" in rough.summary()


@slow
def test_an_fft_of_one_s_own_is_ours_with_its_twin_and_its_unseen_pixels():
    hole = np.ones(PICTURE.shape, np.float32)
    hole[0, :3] = hole[-1, -3:] = 0

    def optics(waves):
        return 7 * jnp.fft.fft2(waves * hole[None], (32, 32), norm="ortho")

    problem, truth = pj.simulate.measure(jax.random.key(0), PICTURE, delta=0.3, optics=optics)
    light = 49 * abs(np.fft.fft2(truth.mask * truth.object * hole, (32, 32), norm="ortho")) ** 2
    np.testing.assert_allclose(pj.predict_intensities(problem, *truth)[0], light, atol=1e-3)
    result = pj.solve(problem)
    assert np.array_equal(result.lit, hole) and pj.relative_error(result.object * hole, truth.object * hole) < 1e-3
    with pytest.warns(pj.UniquenessWarning, match="twin"):
        pj.Problem.from_intensities(light, truth.mask, origin="corner", optics=optics)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blurred(pj.Coupling):
    """Curved beams, and a mask that is rolled by whole pixels. Then each wave mixes with its neighbours."""

    beams: jax.Array
    steps: jax.Array
    offset: float = 0.0
    frame_count = property(lambda self: len(self.steps))

    def exit_waves(self, x, frames):
        waves = jax.vmap(lambda step: jnp.roll(x.mask[0], step, (0, 1)))(self.steps[frames]) * x.object[None]
        return self.beams[frames] * (waves + 0.5j * jnp.roll(waves, 1, 1) + 0.3 * jnp.roll(waves, 2, 2)) + self.offset


@slow
def test_a_coupling_may_be_complex_mix_pixels_and_hold_integers():
    rng = np.random.default_rng(0)
    coupling = Blurred(np.exp(1j * rng.random((4, 16, 16))) * 3, rng.integers(16, size=(4, 2)))
    problem, truth = pj.simulate.measure(jax.random.key(0), PICTURE, delta=0.2, coupling=coupling)
    result = pj.solve(problem)
    assert pj.relative_error(result.object, truth.object) < 1e-3 and result.verdict == pj.Verdict.GOOD
    with pytest.raises(ValueError, match=r"Blurred\.exit_waves, as a function of the object, is not linear"):
        pj.Problem.from_magnitudes(
            problem.magnitudes, truth.mask, origin="corner", coupling=dataclasses.replace(coupling, offset=0.1)
        )


@pytest.mark.parametrize(
    ("part", "said"),
    [
        ({"optics": lambda waves: abs(jnp.fft.fft2(waves, (32, 32)))}, "not linear"),
        ({"optics": lambda waves: jnp.fft.fft2(waves.conj(), (32, 32))}, "not linear"),
        ({"optics": lambda waves: jnp.fft.fft2(waves, (30, 32))}, r"the optics give \(30, 32\)"),
        ({"optics": lambda waves: waves.ravel()}, "as many axes"),
        ({"optics": lambda waves: np.fft.fft2(waves, (32, 32))}, "pure JAX"),
        ({"prior": lambda f, sigma: f[1:]}, "denoiser's result has shape"),
    ],
)
def test_a_part_that_breaks_its_contract_is_refused_at_once(part, said):
    with pytest.raises(ValueError, match=said):
        plain(**part)


@slow
def test_an_iteration_of_one_s_own_takes_the_paper_s_steps_as_a_scan_does():
    problem, f = plain(delta=0.2), np.ones(PICTURE.shape)

    def step(x, _):
        x = pj.drer_step(problem, *x)
        return x, pj.relative_residual(problem, *x)

    residuals = jax.lax.scan(step, (pj.padded(problem, f), problem.mask[0]), length=10)[1]
    result = pj.solve(problem, pj.drer_step, start=f, max_steps=10)
    np.testing.assert_allclose(result.history, residuals, rtol=1e-2)
    assert result.residual == pytest.approx(float(residuals.min()), rel=1e-2)
    with pytest.raises(ValueError, match="Return a pair"):
        pj.solve(problem, lambda problem, f, mask: f)


@slow
def test_a_sweep_takes_an_iteration_and_leaves_out_the_verdict(tmp_path):
    options = {"draws": 2, "judge": False, "progress": False, "file": tmp_path / "sweep.npz"}
    table = pj.sweep(PICTURE, {"method": {"mine": pj.aer_step, "ours": "aer"}}, **options)
    assert (table["verdict"] == "unjudged").all() and table["error"].max() < 0.01
    assert table.to_xarray()["error"].sel({"method": "mine"}).shape == (2,)
    with pytest.raises(ValueError, match="other settings"):
        pj.sweep(PICTURE, {"method": {"mine": pj.drer_step, "ours": "aer"}}, **options)


@slow
def test_weights_and_a_loss_see_the_frames_as_they_were_given():
    clean, weights = plain(origin="center"), np.ones((32, 32), np.float32)
    weights[3:8, 10:30] = 0
    y = np.fft.fftshift(clean.magnitudes[0]) + 2 * (1 - weights)
    problem = pj.Problem.from_magnitudes(y, clean.mask[0], origin="center", constraint=pj.NonNegative())

    def loss(predicted, measured):
        return jnp.sum(weights[None] * (jnp.sqrt(predicted + 1e-9) - jnp.sqrt(measured)) ** 2)

    methods = pj.Gradient(), pj.Gradient(weights=weights), pj.Gradient(loss=loss)
    errors = [pj.relative_error(pj.solve(problem, method, judge=False).object, PICTURE) for method in methods]
    assert errors[0] > 0.1 and max(errors[1:]) < 1e-2


class Network:
    def __init__(self, weight):
        self.weight = weight

    def __call__(self, f, sigma):
        return f + self.weight * (jnp.roll(f, 1, 0) - f)


@slow
def test_new_weights_act_and_compile_nothing(compiled):
    def solved(prior):
        return pj.solve(plain(noise=0.02, prior=pj.Denoiser(prior, 2)), max_steps=40, judge=False).object

    def tree(weight):
        return Partial(lambda weight, f, sigma: Network(weight)(f, sigma), jnp.array(weight))

    network = Network(0.5)
    strong, network.weight = solved(network), 0.1
    weak = solved(network)
    assert pj.relative_error(weak, PICTURE) < 0.7 * pj.relative_error(strong, PICTURE)
    np.testing.assert_allclose(solved(tree(0.5)), strong, atol=1e-3)
    assert compiled(lambda: np.testing.assert_allclose(solved(tree(0.1)), weak, atol=1e-3)) == 0


@slow
def test_a_new_step_size_or_limit_compiles_nothing_in_a_sweep(compiled):
    def steps(size, limit):
        grid = {"method": {"adam": pj.Gradient(step_size=size)}}
        return pj.sweep(PICTURE, grid, draws=2, max_steps=limit, lanes=1, judge=False, progress=False)

    first, tables = steps(0.001, 30), []
    assert compiled(lambda: tables.append(steps(0.1, 70))) == 0
    assert (first["steps"] == 30).all() and (tables[0]["steps"] == 70).all()
    assert tables[0]["error"].max() < 0.2 * first["error"].min()


@pytest.mark.parametrize("steps", [5, 30])
@slow
def test_a_stated_prior_acts_under_a_fixed_number_of_steps(steps):
    start = pj.solve(plain(noise=0.1), judge=False)
    results = [pj.solve(plain(noise=0.1, prior=pj.Smooth(w)), steps=steps, start=start, judge=False) for w in (0, 2)]
    without, with_prior = (pj.relative_error(result.object, PICTURE) for result in results)
    assert with_prior < 0.95 * without and results[1].prior_weight == 2


@dataclasses.dataclass(frozen=True)
class Box(pj.Constraint):
    low: float
    high: float

    def project(self, z):
        return jnp.clip(z.real, self.low, self.high) + 0j


@pytest.mark.parametrize("method", ["joint", "drer"])
@slow
def test_a_box_acts_in_the_caller_s_units(method):
    truth = 300 * np.clip(PICTURE, 0.2, 0.7)
    problem, _ = pj.simulate.measure(jax.random.key(0), truth, constraint=Box(60, 210), delta=0.1, noise=0.02)
    f = np.asarray(pj.solve(problem, method).object)
    assert pj.relative_error(f, truth) < 0.03 and (f.real.min(), f.real.max()) == pytest.approx((60, 210), rel=1e-5)
