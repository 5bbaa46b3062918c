"""Every rule by which a sampler tunes itself."""
