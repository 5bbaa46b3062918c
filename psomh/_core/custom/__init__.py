"""Kernels behind a user's own model."""
