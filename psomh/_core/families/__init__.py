"""The kernels of the families that are put together from a density, a link and wrappers."""
