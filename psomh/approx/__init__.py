"""Approximations to a posterior, and proposals built from them."""
