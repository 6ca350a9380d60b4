"""cdtools 0.3.2 on the X-ray scan. Prints the seconds and the residual after every other epoch. scans.py calls this."""

import json
import sys
import time

import cdtools
import numpy as np
import torch


def main(path: str, recipe: str, half: str | None = None, file: str | None = None) -> None:
    """With ``half``, fit every other frame from that one on, and save the object in ``file``."""
    dataset = cdtools.datasets.Ptycho2DDataset.from_cxi(path)
    if half is not None:
        dataset.patterns, dataset.translations = (x[int(half) :: 2] for x in (dataset.patterns, dataset.translations))
    options = {"n_modes": 1, "near_field": True, "propagation_distance": 3.65e-3, "loss": "poisson_nll"}
    model = cdtools.models.FancyPtycho.from_dataset(dataset, **options)
    fit, measured = cdtools.reconstructors.AdamReconstructor(model, dataset), dataset.patterns.clamp(min=0).sqrt()

    def residual() -> float:
        with torch.no_grad():
            predicted = model.forward(torch.arange(len(dataset)), dataset.translations).sqrt()
        return float(((predicted - measured) * dataset.mask).norm() / (measured * dataset.mask).norm())

    seen, spent, ready = [], 0.0, time.time()
    for epochs, rate, batch in json.loads(recipe):
        began = time.perf_counter()
        for epoch, _ in enumerate(fit.optimize(epochs, lr=rate, batch_size=batch, thread=False), 1):
            spent += time.perf_counter() - began
            if epoch % 2 == 0:
                seen.append((spent, residual()))
            began = time.perf_counter()
    if file is not None:
        np.save(file, model.obj.detach().numpy())
    print(json.dumps([ready, seen]))


if __name__ == "__main__":
    main(*sys.argv[1:])
