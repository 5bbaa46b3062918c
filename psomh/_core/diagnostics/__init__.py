"""Kernels that judge draws: mixing, a fast screen, and Pareto tails."""
