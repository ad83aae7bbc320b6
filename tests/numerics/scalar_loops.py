"""Print the heavy loops that XLA compiles to scalar code: python -m tests.numerics.scalar_loops FOLDER DTYPE

XLA_FLAGS must hold --xla_dump_to=FOLDER and --xla_dump_emitter_re=llvm. One operation without a vector form,
such as `rsqrt` on most CPUs, keeps a whole loop scalar and makes it several times slower.
"""

import re
import sys
from pathlib import Path

import jax

import jax_bvn as bvn
from jax_bvn import copula, probit, skew_normal, student_t
from jax_bvn._fitting.linear_indices import box_rows, fixed_box_rows
from jax_bvn.copula._pairwise.polyserial import log_mass_and_gradient
from jax_bvn.probit._likelihood.rows import binary_rows, partial_rows

HEAVY = 20  # multiplications


def with_gradient(function):
    return lambda *arguments: jax.value_and_grad(lambda given: function(*given).sum())(arguments)


# Each argument is a vector or a scalar. More dimensions are left out: their set-up has short scalar loops.
KERNELS = {
    "owens_t": (with_gradient(bvn.owens_t), "vv"),
    "cdf": (bvn.cdf, "vvv"),
    "cdf with one rho": (bvn.cdf, "vvs"),
    "log_rectangle": (with_gradient(bvn.log_rectangle), "vvvvv"),
    "partial_loglik": (with_gradient(probit.partial_loglik), "vvvv"),
    "binary rows": (binary_rows, "vvsvv"),
    "partial rows": (partial_rows, "vvsv"),
    "box rows": (lambda *arguments: (box_rows(*arguments), fixed_box_rows(*arguments)), "vvvvv"),
    "interval": (log_mass_and_gradient, "vv"),
    "copula.logcdf": (with_gradient(copula.logcdf), "vvv"),
    "copula.logpdf": (with_gradient(copula.logpdf), "vvv"),
    "copula.conditional_ppf": (copula.conditional_ppf, "vvv"),
    "copula.sample": (lambda rho: copula.sample(jax.random.key(0), rho), "v"),
    "copula.implied_rho": (copula.implied_rho, "vvv"),
    "skew_normal.logcdf": (with_gradient(skew_normal.logcdf), "vv"),
    "skew_normal.ppf": (skew_normal.ppf, "vv"),
    "student_t.logcdf": (with_gradient(student_t.logcdf), "vv"),
    "the t copula": (lambda u, v, rho, df: copula.cdf(u, v, rho, df=df), "vvvv"),
}


def main(folder, dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    for name, (function, kinds) in KERNELS.items():
        arguments = [jax.ShapeDtypeStruct((2**13,) if kind == "v" else (), dtype) for kind in kinds]
        jax.jit(function).lower(*arguments).compile()
        counts = []
        for file in Path(folder).glob("*ir-with-opt*.ll"):
            # Work on a scalar has no loop, and so no phi node.
            for body in (body for body in file.read_text().split("\ndefine ") if " phi " in body):
                counts.append(
                    [len(re.findall(rf"fmul [a-z ]*{kind}", body)) for kind in ("(?:double|float) ", "<")]
                )
            file.unlink()
        heavy = [(scalar, packed) for scalar, packed in counts if scalar + packed >= HEAVY]
        if not heavy or any(packed < scalar / 2 for scalar, packed in heavy):
            print(f"{name}: scalar and packed multiplications in each loop: {heavy}")


if __name__ == "__main__":
    main(*sys.argv[1:])
