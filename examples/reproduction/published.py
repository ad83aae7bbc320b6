"""The figures printed in Komelj (2023), doi:10.4236/ajcm.2023.134026, in the order of our tables' columns."""

# The largest error of either run; mean iterations with h a vector, r a vector, and neither; most iterations.
TABLE_1 = {
    "tetrachoric": (4.77e-15, 123.2, 1601.3, 84.2, 2447),
    "tetrachoric_accelerated": (1.13e-16, 47.2, 65.2, 29.8, 113),
    "vasicek": (9.37e-14, 3575.4, 188834.8, 3355.8, 199790),
    "vasicek_accelerated": (1.68e-16, 65.3, 66.6, 31.2, 141),
    "recursion1": (9.68e-17, 66.9, 75.5, 38.5, 125),
    "recursion2": (1.43e-16, 22.8, 36.4, 18.6, 50),
}
TABLE_4 = {
    "tetrachoric_accelerated": (0.0, 82.8, 132.9, 63.2, 191),
    "vasicek_accelerated": (6.61e-39, 75.5, 120.9, 57.7, 144),
    "recursion1": (5.51e-39, 105.7, 149.2, 73.4, 199),
    "recursion2": (3.88e-39, 55.0, 72.5, 40.3, 119),
}

# The median, mean, third quartile, 99th percentile and maximum of the absolute error.
TABLE_2 = {
    "tetrachoric_accelerated": (2.86e-17, 3.68e-17, 5.37e-17, 1.51e-16, 2.77e-16),
    "vasicek_accelerated": (2.57e-17, 3.78e-17, 5.90e-17, 1.65e-16, 3.38e-16),
    "recursion1": (2.86e-17, 3.68e-17, 5.38e-17, 1.51e-16, 2.77e-16),
    "recursion2": (3.36e-17, 4.20e-17, 6.11e-17, 1.56e-16, 3.45e-16),
}
TABLE_3 = {
    "tetrachoric_accelerated": (2.92e-17, 3.83e-17, 5.55e-17, 1.60e-16, 2.79e-16),
    "vasicek_accelerated": (1.72e-17, 3.38e-17, 5.38e-17, 1.63e-16, 3.01e-16),
    "recursion1": (2.92e-17, 3.83e-17, 5.55e-17, 1.60e-16, 2.79e-16),
    "recursion2": (3.01e-17, 3.91e-17, 5.55e-17, 1.56e-16, 2.95e-16),
}
# For the same two samples: TVPACK's largest error, and the number of triplets with φ₂ > 1.
TVPACK = (2.58e-16, 2.19e-16)
CRITICAL = (5, 178)

# By bits: the error of A, the error of B, and the iterations.
TABLE_5 = {
    "tetrachoric": {
        53: (6.98e-17, 8.65e-17, 46),
        64: (6.89e-21, 2.26e-20, 57),
        128: (5.47e-40, 5.89e-41, 119),
        256: (6.29e-78, 3.33e-78, 246),
        512: (3.65e-156, 1.37e-155, 500),
        1024: (5.04e-309, 2.41e-309, 1011),
    },
    "vasicek": {
        53: (6.98e-17, 3.10e-17, 47),
        64: (6.89e-21, 2.26e-20, 57),
        128: (5.47e-40, 5.89e-41, 120),
        256: (6.29e-78, 3.33e-78, 246),
        512: (4.09e-155, 1.37e-155, 501),
        1024: (2.25e-309, 5.19e-309, 1011),
    },
}
TABLE_6 = {
    "recursion1": {
        53: (6.98e-17, 3.10e-17, 54),
        64: (3.40e-20, 4.54e-21, 65),
        128: (5.47e-40, 5.89e-41, 128),
        256: (6.29e-78, 3.33e-78, 256),
        512: (4.09e-155, 1.37e-155, 511),
        1024: (2.25e-309, 5.19e-309, 1023),
    },
    "recursion2": {
        53: (6.98e-17, 3.10e-17, 22),
        64: (6.89e-21, 2.26e-20, 25),
        128: (9.23e-40, 1.41e-39, 41),
        256: (6.29e-78, 3.33e-78, 69),
        512: (4.09e-155, 1.37e-155, 116),
        1024: (5.04e-309, 2.41e-309, 199),
    },
}
