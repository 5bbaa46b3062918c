"""Whether a model suits its data, and how it compares with others."""
