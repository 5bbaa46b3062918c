"""Samplers that follow the gradient. NUTS is one folder up."""
