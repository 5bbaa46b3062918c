"""The response distributions, their links, and what wraps them."""
