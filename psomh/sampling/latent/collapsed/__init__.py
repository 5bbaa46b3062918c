"""The "collapsed" sampler, whose sweeps cost time in proportion to the data."""
