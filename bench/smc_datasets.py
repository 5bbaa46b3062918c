"""The mixtures of Fearnhead and Taylor, section 5.4. The peers import this too: NumPy only."""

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


# The paper's model with two ordered components, written apart from psomh. A point holds the two
# means, the two log variances and the logit of the first weight.
CENTRES = np.array([0, 0, -1.5, -1.5, 0])
SDS = np.array([0.75, 0.75, 1.3, 1.3, 1])


def sample_prior(count, rng):
    x = rng.normal(CENTRES, SDS, (count, 5))
    x[:, :2].sort(axis=1)
    return x


def log_prior(x):
    density = -0.5 * (((x - CENTRES) / SDS) ** 2 + np.log(2 * np.pi * SDS**2)).sum(axis=1)
    return np.where(x[:, 0] < x[:, 1], density + np.log(2), -np.inf)


def log_likelihood(x, y):
    weight = 1 / (1 + np.exp(-x[:, 4:]))
    density = 1e-300
    for k, share in enumerate((weight, 1 - weight)):
        precision = np.exp(-x[:, 2 + k, None])
        height = share * np.sqrt(precision / (2 * np.pi))
        density = density + height * np.exp(-0.5 * precision * (y - x[:, k, None]) ** 2)
    return np.log(density).sum(axis=1)
