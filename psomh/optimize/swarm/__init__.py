"""Global optimisation of any function, by particle swarms."""
