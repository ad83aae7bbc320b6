"""Fit one probit likelihood across two processes with jax.distributed, and compare with a single process.

Each process holds half of the rows. logcdf needs no communication; only the sums over rows cross processes.
The script starts its own two workers, which meet on the loopback address, and stops them.
"""

import json
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jax_bvn as bvn

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
PROCESSES = 2
TRUTH = np.array([0.3, 0.8, -0.5, 0.4, np.arctanh(0.6)])


def simulate(count=20_000):
    """Return rows of (x, sign of the first outcome, sign of the second)."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=count)
    noise = generator.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], count)
    return np.column_stack([x, np.sign(TRUTH[[0, 2]] + TRUTH[[1, 3]] * x[:, None] + noise)])


def log_likelihood(params, rows):
    a1, b1, a2, b2, atanh_rho = params
    x, sign1, sign2 = rows.T
    return bvn.logcdf(sign1 * (a1 + b1 * x), sign2 * (a2 + b2 * x), sign1 * sign2 * jnp.tanh(atanh_rho)).sum()


def fit(rows):
    derivatives = jax.jit(lambda *args: (jax.hessian(log_likelihood)(*args), jax.grad(log_likelihood)(*args)))
    params = np.zeros(5)
    for _ in range(30):
        newton_step = np.linalg.solve(*derivatives(params, rows))
        params = params - newton_step
        if abs(newton_step).max() < 1e-11:
            return params
    raise RuntimeError("The fit did not converge.")


def work(address, index, folder):
    jax.distributed.initialize(
        address, PROCESSES, index, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(AxisType.Auto,))
    own_rows = np.split(simulate(), PROCESSES)[index]
    rows = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("rows")), own_rows)
    Path(folder, f"{index}.json").write_text(json.dumps(fit(rows).tolist()))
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
        together, alone = fit_across_processes(), fit(simulate())
        print(f"two processes {together[0]}\none process   {alone}\ntruth         {TRUTH}")
        np.testing.assert_allclose(together, [alone] * PROCESSES, atol=1e-10)
        np.testing.assert_allclose(alone, TRUTH, atol=0.05)
