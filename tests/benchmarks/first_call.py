"""Time whole new processes, with no compilation cache: python -m tests.benchmarks.first_call"""

import os
import subprocess
import sys
import time
from statistics import median

from tests.benchmarks.timing import markdown

IMPORTS = "`import jax, optax, pandas`"
_SURVEY = "from jax_bvn import copula, datasets, probit; survey = datasets.anes96(); "
JOBS = {
    IMPORTS: "import jax, optax, pandas",
    "`examples/quickstart.py`": "import runpy; runpy.run_path('examples/quickstart.py')",
    "`probit.fit` and `summary()` on anes96": _SURVEY
    + "print(probit.fit('vote ~ PID + age + educ', 'conservative ~ age + educ + income', survey).summary())",
    "`correlation_matrix` of three mixed columns": _SURVEY
    + "copula.correlation_matrix(survey[['selfLR', 'PID', 'age']], ['selfLR', 'PID'])",
    "`calibrate`, one factor for four mixed columns": _SURVEY
    + "items = ['educ', 'income', 'ClinLR']; copula.calibrate(survey[[*items, 'age']], items, factors=1)",
    "`calibrate`, a t copula of four columns": "import numpy, pandas; from jax_bvn import copula; "
    "normals = numpy.random.default_rng(0).normal(size=(2000, 5)); "
    "print(copula.calibrate(pandas.DataFrame(normals[:, 1:] * numpy.exp(normals[:, :1] / 2)), df='fit'))",
}


def seconds(script):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONUTF8": "1"}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], env=environment, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def median_seconds(rounds=5):
    """Take medians: the shortest job would be the likeliest to have its best time in a quiet spell."""
    runs = [{name: seconds(script) for name, script in JOBS.items()} for _ in range(rounds)]
    return {name: median(run[name] for run in runs) for name in JOBS}


if __name__ == "__main__":
    times = median_seconds()
    rows = [
        [name, f"{duration:.1f}", f"{duration / times[IMPORTS]:.1f}×"] for name, duration in times.items()
    ]
    print(markdown(["New process", "seconds", "over the imports"], rows))
