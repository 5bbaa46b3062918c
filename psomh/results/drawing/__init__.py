"""What plots are made of, and those that need only a predictive check. They need matplotlib."""
