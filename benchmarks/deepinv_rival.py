"""Projected gradient descent in deepinv, for the known-mask problem."""

from collections.abc import Callable, Iterator

import deepinv
import numpy as np
import torch


def descents(mask: np.ndarray, truth: np.ndarray, error: float) -> Iterator[tuple[str, int, Callable[[], object]]]:
    """Yield the standard setting and the best on a grid, each with its steps to ``error`` and a run of that many."""
    n = len(truth)
    physics = deepinv.physics.StructuredRandomPhaseRetrieval((1, n, n), (1, 2 * n, 2 * n), n_layers=1)
    physics.B.diagonals[0, 0] = torch.tensor(np.pad(mask, n // 2, constant_values=1))
    target = torch.tensor(truth)[None, None]
    y, loss = physics(target.to(torch.cfloat)), deepinv.optim.AmplitudeLoss()
    start = (y.sum() / n**2).sqrt() * torch.ones_like(target)

    @torch.no_grad()
    def iterates(rate: float, momentum: float, count: int) -> Iterator[torch.Tensor]:
        x = before = start
        for _ in range(count):
            step = x - rate * loss.grad(x.to(torch.cfloat), y, physics).real
            x, before = (step + momentum * (x - before) if momentum else step).clamp(min=0), x
            yield x

    def steps(rate: float, momentum: float) -> int:
        reached = (
            k for k, x in enumerate(iterates(rate, momentum, 100), 1) if (x - target).norm() < error * target.norm()
        )
        return next(reached, 1000)

    def run(setting: tuple[float, float], count: int) -> None:
        for _ in iterates(*setting, count):
            pass

    grid = [(rate, momentum) for rate in (0.5, 0.75, 1.0, 1.25, 1.5) for momentum in (0, 0.15, 0.3, 0.45)]
    counts = {setting: steps(*setting) for setting in grid}
    plain = min((setting for setting in counts if not setting[1]), key=counts.get)
    for setting in dict.fromkeys([(0.5, 0), plain, min(counts, key=counts.get)]):
        yield f"step {setting[0]}, momentum {setting[1]}", counts[setting], lambda s=setting: run(s, counts[s])
