"""Seeds, threads, progress and the driver that runs every sampler."""
