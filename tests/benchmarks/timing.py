"""What the benchmarks share: a clock, and Markdown tables."""

import ctypes
import platform
import time

import jax


def keep_freed_memory():
    """Have glibc's malloc reuse large blocks, and not return them to the system.

    Otherwise a call may or may not pay a page fault for each 4 kB of its results and scratch, as the calls
    before it left the heap. What a fault costs differs between hosts, so ratios would too.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, most_mappings, most_arenas = -1, -4, -8  # From <malloc.h>.
        for option, value in (trim_threshold, 2**31 - 1), (most_mappings, 0), (most_arenas, 1):
            ctypes.CDLL(None).mallopt(option, value)


def best_times(calls, rounds=7, least=0.05):
    """Return each call's best time in seconds. The calls take turns, so a slow spell hits them all."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            jax.block_until_ready(call())  # Untimed: it compiles, and brings its memory in.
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
