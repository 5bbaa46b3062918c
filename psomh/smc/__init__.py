"""Sequential Monte Carlo samplers."""
