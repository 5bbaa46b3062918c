"""Samplers that use the structure of a latent Gaussian model."""
