"""Pictures of fits and searches. `plot_kinds.py` lists them."""
