"""Chains that follow the gradient."""
