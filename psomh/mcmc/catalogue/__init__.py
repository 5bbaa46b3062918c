"""The classic samplers, each put together from a compiled move and the rules that tune it."""
