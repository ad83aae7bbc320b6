"""What the summary of a fit says."""

from typing import Any, Protocol

from jax_bvn._messages.summary import Summary
from jax_bvn.probit._estimation.sample import Sample

_TITLES = {
    "binary": "Bivariate probit",
    "selection": "Probit with sample selection",
    "partial": "Bivariate probit with partial observability",
    "ordered": "Bivariate ordered probit",
}
_EXTRAS = {
    "freq_weights": "Frequency weights",
    "sample_weights": "Sampling weights",
    "groups": "Clusters",
    "offsets[0]": "First offset",
    "offsets[1]": "Second offset",
}
_COVARIANCES = {
    "nonrobust": "observed information",
    "opg": "outer product of the scores",
    "robust": "robust (sandwich)",
    "cluster": "cluster-robust",
}


class Reported(Protocol):
    """What a report reads off a result."""

    @property
    def llf(self) -> float: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def nobs(self) -> float: ...
    @property
    def cov_type(self) -> str: ...
    @property
    def iterations(self) -> int: ...
    def lr_test(self) -> Any: ...
    def wald_test(self) -> Any: ...


def summarise(result: Reported, sample: Sample, table: Any, alpha: float, failure: str | None) -> Summary:
    """Report a result, given its table of estimates, errors, z, p and confidence limits."""
    is_sampled = "sample_weights" in sample.extras
    clusters = f", {sample.extras['groups'].max() + 1:,} clusters" if "groups" in sample.extras else ""
    dropped = "1 row" if sample.n_missing == 1 else f"{sample.n_missing:,} rows"
    facts = [
        *_outcome_facts(sample),
        ("Observations", f"{result.nobs:,} ({dropped} dropped for missing values)"),
        *((_EXTRAS[role], sample.sources.get(role, "an array")) for role in sample.extras),
        ("Log pseudo-likelihood" if is_sampled else "Log-likelihood", f"{result.llf:.6f}"),
        ("AIC, BIC", f"{result.aic:.3f}, {result.bic:.3f}"),
        ("Covariance", _COVARIANCES[result.cov_type] + clusters),
        ("Converged", f"yes, in {result.iterations} steps" if failure is None else "NO"),
    ]
    header = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [name, _figure(estimate), _figure(error), f"{z:.2f}", f"{p:.3f}", _figure(low), _figure(high)]
        for name, estimate, error, z, p, low, high in table.itertuples()
    ]
    if failure is not None:
        notes = [f"Do not use these estimates. {failure}"]
    else:
        tests = ({} if is_sampled else {"Likelihood-ratio": result.lr_test()}) | {"Wald": result.wald_test()}
        notes = [
            *(
                f"{name} test of rho = 0: chi2(1) = {t.statistic:.2f}, p = {t.pvalue:.3g}"
                for name, t in tests.items()
            ),
            "The z, p and interval of rho are computed on atanh(rho).",
        ]
    title = _TITLES[sample.kind] + ("" if sample.treatment is None else ", recursive")
    return Summary(title, facts, [header, *rows], notes)


def _outcome_facts(sample: Sample) -> list[tuple[str, str]]:
    facts = []
    for outcome in sample.outcomes[: 1 if sample.kind == "partial" else 2]:
        levels = outcome.levels or ()
        coding = (
            " < ".join(map(str, levels))
            if sample.kind == "ordered"
            else f"success is {levels[1]}, failure is {levels[0]}"
        )
        facts.append(("Outcome", f"{outcome.name}: {coding}"))
    if sample.kind == "selection":
        facts.append(("Selected", f"{sample.counts @ sample.outcomes[0].values:,.10g}"))
    return facts


def _figure(value: float) -> str:
    return f"{value:.5f}" if 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"
