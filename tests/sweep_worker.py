"""One sweep in a process of its own. See `cluster.run_on_two_devices`."""

import jax
from cluster import join_cluster


def small_sweep(**options):
    import pumjax as pj

    options = {"draws": 3, "key": jax.random.key(5), "max_steps": 300, "chunk": 2, "progress": False} | options
    grid = options.pop("grid", {"delta": [0.1, 0.6], "update_mask": [False, True]})
    return pj.sweep(pj.simulate.image("camera", 16), grid, **options)


if __name__ == "__main__":
    output = join_cluster()
    small_sweep(lanes=1, file=f"{output}.npz").to_csv(f"{output}-{jax.process_index()}.csv")
