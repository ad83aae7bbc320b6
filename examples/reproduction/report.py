"""The tables as Markdown, each of our figures followed by the paper's in brackets, and Figure 1."""

import numpy as np
from matplotlib.figure import Figure


def grid_table(title, runs, published):
    """Print Table 1 or 4. A vector takes as many iterations as its slowest element."""
    rows = []
    for method, (errors, n) in runs.items():
        ours = errors.max(), n.max(axis=0).mean(), n.max(axis=1).mean(), n.mean(), n.max()
        rows.append([f"`{method}`", *_beside(ours, published[method], [".2e", ",.1f", ",.1f", ",.1f", ","])])
    header = ["Method", "Largest error", "Mean n, h a vector", "Mean n, r a vector", "Mean n", "Largest n"]
    _print_table(title, header, rows)


def sample_table(title, errors_by_method, published, tvpack):
    """Print Table 2 or 3. `bvn.cdf` stands beside TVPACK, the best method that the paper tried."""
    rows = []
    for method, errors in errors_by_method.items():
        median, quartile, percentile, largest = np.quantile(errors, [0.5, 0.75, 0.99, 1])
        ours = median, errors.mean(), quartile, percentile, largest
        if method in published:
            cells = _beside(ours, published[method], [".2e"] * 5)
        else:
            cells = [*(f"{value:.2e}" for value in ours[:-1]), f"{largest:.2e} (TVPACK {tvpack:.2e})"]
        rows.append([f"`{method}`", *cells])
    _print_table(title, ["Method", "Median", "Mean", "Third quartile", "99%", "Largest"], rows)


def special_case_table(title, results, published):
    """Print Table 5 or 6."""
    rows = [
        [
            f"`{method}`",
            str(bits),
            f"{2.0**-bits:.2e}",
            *_beside(results[method, bits], theirs, [".2e", ".2e", ""]),
        ]
        for method, by_bits in published.items()
        for bits, theirs in by_bits.items()
    ]
    _print_table(title, ["Method", "Bits", "2^-bits", "Error of A", "Error of B", "n"], rows)


def save_figure(path, h, rho, iterations_by_title):
    """Draw Figure 1: iterations over the first quadrant of the grid."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    quadrant = np.ix_(h >= 0, rho >= 0)
    for axes, (title, iterations) in zip(figure.subplots(1, 2), iterations_by_title.items(), strict=True):
        mesh = axes.pcolormesh(h[h >= 0], rho[rho >= 0], iterations[quadrant].T)
        axes.set(title=title, xlabel="h", ylabel="ρ = r/√(1 + r²)")
        figure.colorbar(mesh, label="iterations")
    figure.suptitle("T(h, r) by Recursion 2")
    figure.savefig(path, dpi=110)


def _beside(ours, theirs, formats):
    return [f"{a:{spec}} ({b:{spec}})" for a, b, spec in zip(ours, theirs, formats, strict=True)]


def _print_table(title, header, rows):
    print(f"\n### {title}\n")
    for cells in header, ["---"] + ["---:"] * (len(header) - 1), *rows:
        print(f"| {' | '.join(cells)} |", flush=True)
