"""One sweep in a process of its own: ``sweep_worker.py OUTPUT DEVICES [RANK PORT]``."""

import functools
import sys

import jax


def small_sweep(**options):
    import pumjax as pj

    options = {"draws": 3, "key": jax.random.key(5), "max_steps": 300, "chunk": 2, "progress": False} | options
    grid = options.pop("grid", {"delta": [0.1, 0.6], "update_mask": [False, True]})
    return pj.sweep(pj.simulate.image("camera", 16), grid, **options)


if __name__ == "__main__":
    output, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        from jax._src.lib import _jax

        # JAX has no setting for the address that its collectives listen on.
        _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        address = f"127.0.0.1:{cluster[1]}"
        jax.distributed.initialize(address, 2, int(cluster[0]), coordinator_bind_address=address)
    assert jax.device_count() == 2
    small_sweep(file=f"{output}.npz").to_csv(f"{output}-{jax.process_index()}.csv")
