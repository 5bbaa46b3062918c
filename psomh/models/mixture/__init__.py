"""Finite mixtures of normal distributions."""
