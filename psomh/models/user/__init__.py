"""The parts of a user's own `Model`."""
