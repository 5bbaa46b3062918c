"""Kernels for generalised linear mixed models."""
