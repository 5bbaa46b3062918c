"""Fits, and what is computed from them."""
