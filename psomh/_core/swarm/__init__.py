"""Population searches: swarms, and the evolution strategy that "auto" mixes with them."""
