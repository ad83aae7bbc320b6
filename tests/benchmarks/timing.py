"""What the benchmarks share: a clock, and Markdown tables."""

import time

import jax


def best_times(calls, rounds=7, least=0.05):
    """Return each call's best time in seconds. The calls take turns, so a slow spell hits them all."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            jax.block_until_ready(
                call()
            )  # Untimed: it compiles, and pays for memory that the last one freed.
            deadline = time.perf_counter() + least
            while (start := time.perf_counter()) < deadline:
                jax.block_until_ready(call())
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def figure(value):
    """Round to two digits, with no exponent."""
    return f"{float(f'{value:.2g}'):,g}"


def markdown(header, rows):
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines
    )
