"""Compiled kernels. They release the GIL and know nothing of settings or results."""
