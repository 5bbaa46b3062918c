"""Models that were written in another probabilistic language: PyMC or NumPyro."""
