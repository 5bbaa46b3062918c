"""The verb `sample`, and every sampler."""
