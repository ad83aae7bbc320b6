"""The bivariate normal integral and Owen's T for JAX."""
