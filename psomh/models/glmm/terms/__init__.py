"""The kinds of term. `psomh.latent.term.Term` explains each declaration."""
