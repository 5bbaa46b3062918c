"""Kernels of the latent Gaussian engine."""
