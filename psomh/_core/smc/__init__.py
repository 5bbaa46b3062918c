"""Kernels of sequential Monte Carlo, and the normal mixture."""
