"""cdtools 0.3.2 on the X-ray scan, with its authors' recipe. Prints the seconds and the residual after each epoch."""

import json
import sys
import time

import cdtools
import torch

RECIPE = ((100, 0.04, 10), (50, 0.005, 50))  # Epochs, Adam's rate, and the batch.


def main(path: str, recipe: tuple[tuple[int, float, int], ...] = RECIPE) -> None:
    dataset = cdtools.datasets.Ptycho2DDataset.from_cxi(path)
    options = {"n_modes": 1, "near_field": True, "propagation_distance": 3.65e-3, "loss": "poisson_nll"}
    model = cdtools.models.FancyPtycho.from_dataset(dataset, **options)
    fit, measured = cdtools.reconstructors.AdamReconstructor(model, dataset), dataset.patterns.clamp(min=0).sqrt()

    def residual() -> float:
        with torch.no_grad():
            predicted = model.forward(torch.arange(len(dataset)), dataset.translations).sqrt()
        return float(((predicted - measured) * dataset.mask).norm() / (measured * dataset.mask).norm())

    seen, spent = [], 0.0
    for epochs, rate, batch in recipe:
        began = time.perf_counter()
        for epoch, _ in enumerate(fit.optimize(epochs, lr=rate, batch_size=batch, thread=False), 1):
            spent += time.perf_counter() - began
            if epoch % 2 == 0:
                seen.append((spent, residual()))
            began = time.perf_counter()
    print(json.dumps(seen))


if __name__ == "__main__":
    main(sys.argv[1], *map(json.loads, sys.argv[2:]))
