"""The six mixtures of Fearnhead and Taylor's section 5.4. Any Python with NumPy can import this."""

import numpy as np

# Weights, means and sds.
MIXTURES = {
    1: ([0.5, 0.5], [-0.25, 0.25], [0.5, 0.5]),
    2: ([0.5, 0.5], [0.0, 0.0], [1.0, 0.1]),
    3: ([0.3, 0.7], [-1.0, 1.0], [0.5, 0.5]),
    4: ([0.5, 0.5], [-0.75, 0.75], [0.1, 0.1]),
    5: ([0.35, 0.3, 0.35], [-0.1, 0.0, 0.1], [0.1, 0.5, 1.0]),
    6: ([0.25, 0.5, 0.25], [-0.5, 0.0, 0.5], [0.1, 0.2, 0.1]),
}


def dataset(number):
    """100 observations, and the number of components."""
    weights, means, sds = map(np.array, MIXTURES[number])
    rng = np.random.default_rng(number)
    labels = rng.choice(len(weights), 100, p=weights)
    return rng.normal(means[labels], sds[labels]), len(weights)
