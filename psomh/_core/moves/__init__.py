"""Markov moves that need only the log density, and the parts they are put together from."""
