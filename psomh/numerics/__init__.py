"""Numerical methods that know nothing of models: one of each."""
