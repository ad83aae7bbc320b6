"""Fit one bivariate probit across two processes with jax.distributed, and compare with a single process.

Each process holds half of the rows, and they stay there: `fit_arrays` sends only sums over rows.
The script starts its own two workers, which meet on the loopback address, and stops them.
"""

import json
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jax_bvn import probit

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
PROCESSES = 2
TRUTH = np.array([0.3, 0.8, -0.5, 0.4, 0.6])


def simulate(count=20_000):
    """Return a design matrix and two outcomes."""
    generator = np.random.default_rng(0)
    design = np.column_stack([np.ones(count), generator.normal(size=count)])
    noise = generator.multivariate_normal([0, 0], [[1, TRUTH[4]], [TRUTH[4], 1]], count)
    return design, *(design @ TRUTH[:4].reshape(2, 2).T + noise > 0).T


def fit(design, first, second):
    result = jax.device_get(probit.fit_arrays(design, design, first, second))
    if not result.converged:
        raise RuntimeError(f"The fit ended as {probit.Status(result.status).name}.")
    return np.append(result.params, result.rho)


def work(address, index, folder):
    jax.distributed.initialize(
        address, PROCESSES, index, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(AxisType.Auto,))
    own_rows = [np.split(array, PROCESSES)[index] for array in simulate()]
    rows = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("rows")), own_rows)
    Path(folder, f"{index}.json").write_text(json.dumps(fit(*rows).tolist()))
    jax.distributed.shutdown()


def fit_across_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        workers = [
            subprocess.Popen([sys.executable, __file__, address, str(i), folder]) for i in range(PROCESSES)
        ]
        try:
            if any(worker.wait(timeout=180) for worker in workers):
                raise RuntimeError("A worker failed: see its output above.")
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
        return np.array([json.loads(Path(folder, f"{i}.json").read_text()) for i in range(PROCESSES)])


if __name__ == "__main__":
    if len(sys.argv) > 1:
        work(sys.argv[1], int(sys.argv[2]), sys.argv[3])
    else:
        together, alone = fit_across_processes(), fit(*simulate())
        print(f"two processes {together[0]}\none process   {alone}\ntruth         {TRUTH}")
        np.testing.assert_allclose(together, [alone] * PROCESSES, atol=1e-10)
        np.testing.assert_allclose(alone, TRUTH, atol=0.05)
