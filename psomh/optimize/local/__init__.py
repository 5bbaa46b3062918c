"""The local optimisers that `find_mode` offers by name."""
