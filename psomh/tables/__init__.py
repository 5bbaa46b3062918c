"""The ways in which data come in."""
