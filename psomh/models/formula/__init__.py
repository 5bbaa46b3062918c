"""Mixed models from lme4-style formulas and tables."""
