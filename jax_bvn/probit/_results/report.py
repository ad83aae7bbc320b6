"""The contents of the printed summaries of a fit and of its marginal effects.

Each is a `Summary`: a title, labelled facts, a table of text and notes. `Summary` does the layout.
"""

from typing import Any

import numpy as np

from jax_bvn._messages import Summary, format_numbers
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._results.inference import wald_test

_TITLES = {
    "binary": "Bivariate probit",
    "selection": "Probit with sample selection",
    "partial": "Bivariate probit with partial observability",
    "ordered": "Bivariate ordered probit",
    "multivariate": "Multivariate probit",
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


def summarise(result: Any, sample: Sample, alpha: float, failure: str | None) -> Summary:
    """Return the summary of a `result`, of which it reads only the public attributes."""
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
    table = result.tidy(alpha)
    numbered = [f"Equation {side + 1}" for side in range(len(sample.outcomes))]
    roles = ["Selection", "Outcome"] if sample.kind == "selection" else numbered
    count = len(sample.correlation_names)
    sides, is_slope = zip(*(_classify_parameter(name, sample) for name in table.index[:-count]), strict=True)
    if failure is None and any(is_slope):
        slopes = table.index[:-count][list(is_slope)]
        covariance = result.cov_params().loc[slopes, slopes].to_numpy()
        test = wald_test(np.eye(len(slopes)), table["estimate"][slopes].to_numpy(), covariance)
        facts.insert(-2, ("Wald test, all slopes 0", _test_text(test)))
    headings = [f"{roles[side]}: {sample.equation_names[side]}" for side in sides]
    headings += ["Correlation" if count == 1 else "Correlations"] * count
    rows = _with_headings(headings, _formatted_rows(table.index, table))
    if failure is not None:
        notes = [f"Do not use these estimates. {failure}"]
    else:
        tests = ({} if is_sampled else {"Likelihood-ratio": result.lr_test()}) | {"Wald": result.wald_test()}
        notes = [
            *(
                f"{name} test of {'rho' if count == 1 else 'all rho'} = 0: {_test_text(test)}"
                for name, test in tests.items()
            ),
            "The z, p and interval of rho are computed on atanh(rho).",
        ]
    title = _TITLES[sample.kind] + ("" if sample.treatment is None else ", recursive")
    return Summary(title, facts, [_header("coef", alpha), *rows], notes)


def summarise_effects(
    table: Any, sample: Sample, cov_type: str, alpha: float, failure: str | None
) -> Summary:
    """Return the summary of a table of marginal effects, with every row and column."""
    events, variables = zip(*table.index, strict=True)
    rows = _formatted_rows(variables, table)
    is_structural_zero = np.asarray((table["estimate"] == 0) & (table["se"] == 0))
    for position in np.flatnonzero(is_structural_zero):
        rows[position][1:] = ["0", *"....."]
    counts = sorted({table["nobs"].min(), table["nobs"].max()})
    facts = [
        *_outcome_facts(sample),
        ("Averaged over", " to ".join(f"{count:,.10g}" for count in counts) + " observations"),
        ("Covariance", _COVARIANCES[cov_type] + ", delta method"),
    ]
    notes = ["The effect of a factor, or of a variable with two values, is the change from its first level."]
    notes += ["A bare 0 is so by construction: the variable is not in that equation."] * bool(
        is_structural_zero.any()
    )
    notes += [] if failure is None else [f"Do not use these estimates. {failure}"]
    body = _with_headings([f"P({event})" for event in events], rows)
    return Summary("Average marginal effects", facts, [_header("effect", alpha), *body], notes)


def _classify_parameter(parameter: str, sample: Sample) -> tuple[int, bool]:
    """Return a parameter's equation, and whether it is a slope: neither an intercept nor a cut point."""
    prefixes = [f"{name}:" for name in sample.equation_names]
    # The longer name wins, since "a:b:x" may belong to an outcome named "a:b".
    side = max(
        range(len(prefixes)), key=lambda side: parameter.startswith(prefixes[side]) * len(prefixes[side])
    )
    cuts = [f"cut{cut}" for cut in range(1, len(sample.outcomes[side].levels or ()))]
    return side, parameter.removeprefix(prefixes[side]) not in (
        cuts if sample.kind == "ordered" else ["Intercept"]
    )


def _header(estimate: str, alpha: float) -> list[str]:
    return ["", estimate, "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _formatted_rows(names: Any, table: Any) -> list[list[str]]:
    estimates, errors, lower, upper = (
        format_numbers(table[name]) for name in ("estimate", "se", "lower", "upper")
    )
    z, p = [f"{z:.2f}" for z in table["z"]], [f"{p:.3f}" for p in table["pvalue"]]
    return [list(row) for row in zip(names, estimates, errors, z, p, lower, upper, strict=True)]


def _with_headings(headings: list[str], rows: list[list[str]]) -> list[list[str]]:
    """Insert each row's heading above it, unless the row before has the same."""
    grouped = []
    for previous, heading, row in zip([None, *headings], headings, rows, strict=False):
        grouped += [row] if heading == previous else [[heading], row]
    return grouped


def _test_text(test: Any) -> str:
    if np.isnan(test.statistic):
        return "not available"
    return f"chi2({test.df:.0f}) = {test.statistic:.2f}, p = {test.pvalue:.3g}"


def _outcome_facts(sample: Sample) -> list[tuple[str, str]]:
    """Say how each outcome was coded, and how many observations were selected or lack it."""
    facts = []
    for outcome in sample.outcomes[:1] if sample.kind == "partial" else sample.outcomes:
        levels = outcome.levels or ()
        coding = (
            " < ".join(map(str, levels))
            if sample.kind == "ordered"
            else f"success is {levels[1]}, failure is {levels[0]}"
        )
        if sample.kind == "multivariate" and not outcome.present.all():
            coding += f", missing in {sample.counts @ ~outcome.present:,.10g}"
        facts.append(("Outcome", f"{outcome.name}: {coding}"))
    if sample.kind == "selection":
        facts.append(("Selected", f"{sample.counts @ sample.outcomes[0].values:,.10g}"))
    return facts
