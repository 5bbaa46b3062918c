"""Pictures of fits and searches. `kinds.py` lists them."""
