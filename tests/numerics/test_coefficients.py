from jax_bvn._numerics import coefficients
from tests.coefficients import generate


def test_coefficients_come_from_their_generator():
    generated = {}
    exec(generate.source(), generated)
    for name in ("EXP", "ATANH", "TAIL", "LOSS", "CENTRAL", "ARCCOS", "WEDGE"):
        assert generated[name] == getattr(coefficients, name)
