"""Running a script on two devices: in one process, or in two that meet on loopback."""

import functools
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax


def run_on_two_devices(script, output, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    launches = [["2"]] if processes == 1 else [["1", rank, port] for rank in "01"]
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, Path(__file__).with_name(script), output]
    workers = [subprocess.Popen([*command, *args], env=env) for args in launches]
    try:
        assert [worker.wait(300) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()


def join_cluster():
    """Set up the script's side of that, and return its ``output``."""
    output, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        from jax._src.lib import _jax

        # JAX has no setting for the address that its collectives listen on.
        _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        address = f"127.0.0.1:{cluster[1]}"
        jax.distributed.initialize(address, 2, int(cluster[0]), coordinator_bind_address=address)
    assert jax.device_count() == 2
    return output
