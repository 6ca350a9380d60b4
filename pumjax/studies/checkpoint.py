"""The file that a sweep resumes from."""

import hashlib
import json
import re
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pumjax.io.formats.atomic import check_writable, writing
from pumjax.model.laws.smoothness import Denoiser, Prior
from pumjax.solvers.gradient import Gradient
from pumjax.solvers.iteration import Iteration

_FORMAT, _VERSION = "pumjax-sweep", 1
# Settings that the first files lack, and what those files meant.
_LATER_SETTINGS: dict[str, Any] = {
    "errors": ["even"],
    "bound": ["true"],
    "prior": ["none"],
    "priors": ["None"],
    "dead": [0.0],
}
_LATER_SETTINGS |= {"series": False, "empty": False, "instrument": ["ideal"], "instruments": []}
_LATER_SETTINGS |= {"own_masks": [], "optics_axis": [], "judge": True}
_SAME_STEP = 1e-3  # Steps whose lengths differ by less than this share are the same.
_PROBE_NOISE = 0.3  # Beside a modulus of about 1, this makes any denoiser act, and none erase the object.


def describe(method: object) -> str:
    """Return a text that is the same in every process, and differs between methods or priors that differ."""
    if isinstance(method, Iteration):
        return f"Iteration({_name_and_code(method.step)})"
    if not isinstance(method, Gradient):
        return re.sub(r" at 0x[0-9a-f]+", "", repr(method))
    # An optimizer is a pair of closures, so it is known by what it does to a parabola.
    point = jnp.array([1.0, -2.0])
    memory = method.rule.init(point)
    for _ in range(3):
        updates, memory = _on_parabola(method, memory, point)
        point = point + updates
    moved = ", ".join(f"{x:.3g}" for x in jax.device_get(point) - np.array([1, -2]))
    loss = _name_and_code(method.loss) if callable(method.loss) else repr(method.loss)
    weights = "" if method.weights is None else f", weights={digest(method.weights)}"
    return f"Gradient(moves=({moved}), loss={loss}, patience={method.patience}{weights})"


def digest(values: Any) -> str:
    """Return a text that differs between arrays that differ."""
    return hashlib.sha256(np.asarray(values).astype("<c16").tobytes()).hexdigest()


def _name_and_code(function: Any) -> str:
    """A caller's function is known by its name, the constants in its code, and its arrays."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    arrays = [digest(x) for x in jax.tree.leaves(function) if not callable(x)]
    return re.sub(r" at 0x[0-9a-f]+", "", f"{function!r} {code and (code.co_names, code.co_consts)} {arrays}")


def describe_noise(kind: Any) -> str:
    """Return `describe`'s text for a kind of noise."""
    return _name_and_code(kind) if callable(kind) else kind


def step_lengths(method: object, steps: int | None) -> list[float]:
    """Return the length of each of an optimizer's steps on a parabola, which tells its schedule from any other."""
    if not isinstance(method, Gradient):
        return []

    def step(memory: Any, point: jax.Array) -> tuple[Any, jax.Array]:
        updates, after = _on_parabola(method, memory, point)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, memory), jnp.abs(updates).sum()

    # Each step starts from a point of its own, since at the minimum all schedules are alike.
    points = jnp.asarray(2 + np.cos(np.outer(np.arange(steps or method.budget), [1, 2])))
    return jax.lax.scan(step, jax.tree.map(jnp.asarray, method.rule.init(points[0])), points)[1].tolist()


def _on_parabola(method: Gradient, memory: Any, point: jax.Array) -> tuple[Any, Any]:
    def height(x: jax.Array) -> jax.Array:
        return jnp.sum(x**2)

    updates, memory = optax.with_extra_args_support(method.rule).update(
        2 * point, memory, point, value=height(point), grad=2 * point, value_fn=height
    )
    return updates * (1 if method.step_size is None else method.step_size), memory


def describe_prior(prior: Prior | None, shape: tuple[int, ...]) -> str:
    """Return `describe`'s text for a prior on objects of this shape."""
    if not isinstance(prior, Denoiser):
        return describe(prior)
    # Two functions can share a name, so a denoiser is known by what it does to a chirp.
    index = np.arange(np.prod(shape)).reshape(shape)
    chirp = 1 + np.exp(1j * index**2) / 2
    moved = np.asarray(prior.denoise(jnp.asarray(chirp), jnp.asarray(_PROBE_NOISE))) - chirp
    sizes = ", ".join(f"{np.sqrt(np.mean(part**2)):.4f}" for part in (moved.real, moved.imag))
    return f"{describe(prior)} moves ({sizes})"


def resume(path: Path, settings: dict[str, Any]) -> np.ndarray | None:
    """Return the finished rows of the sweep in ``path``, or None if there is no such file yet."""
    check_writable(path, overwrite=True)
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as file:
            kind, version = str(file["format"]), int(file["version"])
            if (kind, version) == (_FORMAT, _VERSION):
                stored, rows = _LATER_SETTINGS | json.loads(str(file["settings"])), file["rows"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        kind = ""
    if kind != _FORMAT:
        raise ValueError(f"file: {path} is not a sweep file, and was left as it is. Choose another name.")
    if version != _VERSION:
        raise ValueError(f"file: {path} has format version {version}, which is too new. Upgrade pumjax.")
    if changed := [name for name, value in json.loads(json.dumps(settings)).items() if _differs(stored, name, value)]:
        raise ValueError(
            f"file: {path} was made with other settings ({', '.join(changed)}). Restore them, or choose another name."
        )
    return rows


def _differs(stored: dict[str, Any], name: str, value: Any) -> bool:
    if name != "schedules":
        return stored.get(name) != value
    # The first files lack them, and cannot tell. Rounding may differ between machines.
    old, new = (np.concatenate([[], *lengths]) for lengths in (stored.get(name, value), value))
    return old.shape != new.shape or not np.allclose(old, new, _SAME_STEP, 0, equal_nan=True)


def record(path: Path, settings: dict[str, Any], rows: np.ndarray) -> None:
    """Store the finished rows."""
    with writing(path, overwrite=True) as draft, draft.open("wb") as file:
        np.savez(file, format=_FORMAT, version=_VERSION, settings=json.dumps(settings), rows=rows)
