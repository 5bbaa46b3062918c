"""The latent Gaussian engine, which sees a mixed model only as a family and some terms."""
