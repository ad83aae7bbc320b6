import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


# SSE4_2 stands in for the narrow vectors of ARM.
@pytest.mark.parametrize(
    "isa", [pytest.param("SSE4_2", marks=pytest.mark.slow), pytest.param("AVX2", marks=pytest.mark.sweep)]
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_heavy_loop_is_vector_code(tmp_path, isa, dtype):
    flags = f"--xla_dump_to={tmp_path} --xla_dump_emitter_re=llvm" + f" --xla_cpu_max_isa={isa}" * IS_X86
    done = subprocess.run(
        [sys.executable, "-m", "tests.numerics.scalar_loops", tmp_path, dtype],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_ENABLE_COMPILATION_CACHE": "false"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stdout) == (0, ""), done.stdout + done.stderr
