"""The updates that make up a sweep of the "collapsed" sampler."""
