"""Swarms, local optimisers and the search for a posterior mode."""
