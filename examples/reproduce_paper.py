"""Regenerate Tables 1 to 6 and Figure 1 of Komelj (2023), and print them beside the paper's figures.

The tables go to standard output as Markdown, and the figure to paper_figure_1.png in the working directory.
"""

import argparse
import sys

import jax
import numpy as np
from reproduction import experiments, published, reference, report, samples

import jax_bvn as bvn
from jax_bvn import precise

SUBSAMPLE = 2_000


def sample_tables(quick):
    """Tables 2 and 3."""
    for index, sample in enumerate(samples.triplets()):
        density = np.asarray(bvn.pdf(*sample))
        critical = np.flatnonzero(density > 1)
        assert len(critical) == published.CRITICAL[index], "This is not the paper's sample."

        if quick:
            sample = sample[:, np.r_[critical, : reference.CHUNK - len(critical)]]
            exact, checked = reference.cdf(sample), np.arange(SUBSAMPLE)
        else:
            exact, checked = reference.cached_cdf(sample), np.r_[critical, :SUBSAMPLE]
        high, low = reference.split(precise.cdf(*sample[:, checked], bits=128))
        doubt = abs((exact[0, checked] - high) + (exact[1, checked] - low)).max()
        assert doubt < 1e-18, "The references are too coarse to judge float64."

        theirs = (published.TABLE_2, published.TABLE_3)[index]
        errors = experiments.sample_errors(theirs, sample, exact)
        title = f"Table {index + 2}: absolute error of Φ₂ on the {('first', 'second')[index]} sample"
        report.sample_table(title, errors, theirs, published.TVPACK[index])
        print(
            f"\nφ₂ > 1 at {len(critical)} triplets ({published.CRITICAL[index]}), up to {density.max():.3g}. "
            f"The references are within {doubt:.1e} of 128-bit values at {len(checked):,} triplets."
        )
        assert max(error.max() for error in errors.values()) < 5e-16


def special_case_tables():
    """Tables 5 and 6."""
    for number, theirs in (5, published.TABLE_5), (6, published.TABLE_6):
        results = {
            (method, bits): experiments.special_case(method, bits)
            for method in theirs
            for bits in theirs[method]
        }
        report.special_case_table(f"Table {number}: Φ₂(2.1, 0; ±√2/2) at high precision", results, theirs)
        assert all(n == theirs[method][bits][2] for (method, bits), (*_, n) in results.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="use a coarse grid and 10,000 triplets of each sample"
    )
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    print("Each of our figures is followed by the paper's, in brackets.")
    if quick:
        print("Quick mode thins the data of Tables 1 to 4, so expect only rough agreement there.")

    h, rho = samples.grid(stride=5 if quick else 1)
    in_float64 = experiments.grid_in_float64(published.TABLE_1, h, rho)
    report.grid_table("Table 1: T on the grid in float64", in_float64, published.TABLE_1)
    sample_tables(quick)
    in_128_bits = experiments.grid_in_128_bits(published.TABLE_4, h, rho)
    report.grid_table("Table 4: T on the grid in 128 bits", in_128_bits, published.TABLE_4)
    special_case_tables()

    iterations = {"float64": in_float64["recursion2"][1], "128 bits": in_128_bits["recursion2"][1]}
    report.save_figure("paper_figure_1.png", h, rho, iterations)
    print("Figure 1 is in paper_figure_1.png.", file=sys.stderr)


if __name__ == "__main__":
    main()
