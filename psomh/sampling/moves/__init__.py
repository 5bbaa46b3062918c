"""Samplers that need only the density."""
