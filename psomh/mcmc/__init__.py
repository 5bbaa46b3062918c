"""Markov chain samplers: settings and adaptation bookkeeping."""
