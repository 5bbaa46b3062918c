"""The posterior with x standardised given theta, in the form whose gradients are cheapest."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from psomh._core.latent.batched_normal import batched_normal
from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.interpolated_factor import Interpolated
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.latent.sheared_target import Sheared
from psomh._core.latent.whitened_target import Whitened
from psomh._core.latent.wide_joint import WideJoint
from psomh._core.latent.wide_prior import wide_prior
from psomh._core.stream import Stream
from psomh._core.transport import Transported
from psomh._core.wide_target import WideTarget
from psomh._typing import Floats
from psomh.latent.latent_posterior import LatentPosterior
from psomh.numerics.triangular_fit import linear_map
from psomh.sampling.latent.factor_interpolation import interpolated
from psomh.sampling.latent.theta_transport import transported

_WIDE_BORDER = 12
"""With this many coordinates in the border, their coupling to the groups is most of a factor."""
_FIRM_THETA = 0.3
"""If no coordinate of theta has a larger posterior sd, that coupling changes little with it."""


class Whitening:
    """`target` takes the standardised x, and then theta as it is.

    `to_theta` takes standard normals to nearly the posterior of theta.
    """

    target: Whitened | Interpolated

    def __init__(
        self, posterior: LatentPosterior, to_theta: Callable[[Floats], Floats], stream: Stream
    ) -> None:
        fitted, joint = posterior.quadratic, posterior.target
        conditional, batched = fitted.conditional, fitted.marginal.batched
        pattern = conditional.pattern
        self.shear: Sheared | None = None
        if type(fitted.likelihood) is RowLikelihood:  # sufficient statistics are quicker still
            joint = wide_joint(posterior, fitted.likelihood)
            firm = np.linalg.norm(fitted.root, axis=1).max(initial=0) < _FIRM_THETA
            if firm and pattern.sparse > pattern.border == pattern.width >= _WIDE_BORDER:
                self.shear, conditional = _uncoupled(posterior, joint)
                joint, batched = self.shear, batched_normal(conditional)
            elif (quicker := interpolated(fitted, joint, to_theta, stream)) is not None:
                self.target = quicker
                return
        dim = len(fitted.theta)
        self.target = Whitened(joint, conditional, np.zeros(dim), np.eye(dim), batched)

    def natural(self, points: Floats, stream: Stream) -> Floats:
        placed = self.target.to_natural(points, stream)
        return placed if self.shear is None else self.shear.to_inner(placed)


def whitened_regression(posterior: LatentPosterior) -> Transported:
    """Without random terms there is no funnel, so one linear map serves for every theta."""
    joint = wide_joint(posterior, posterior.compiled_rows("'whitened'"))
    fitted = posterior.quadratic
    root = block_diag(np.linalg.cholesky(fitted.covariance(slice(None))), fitted.root)
    root[: posterior.layout.latent, posterior.layout.latent :] = fitted.drifts(slice(None))
    root = np.linalg.cholesky(root @ root.T).astype(np.float64)
    return transported(joint, linear_map(fitted.point, root))


def wide_joint(posterior: LatentPosterior, rows: RowLikelihood) -> WideJoint:
    """Sufficient statistics are kept, since compacting would replace them by the rows."""
    rows = rows.compacted() if type(rows) is RowLikelihood else rows
    prior = posterior.prior() if posterior.correction else wide_prior(posterior.layout.prior)
    return WideJoint(posterior.target, rows, prior)


def _uncoupled(posterior: LatentPosterior, joint: WideTarget) -> tuple[Sheared, ConditionalNormal]:
    """Coordinates in which the groups are independent of the border, and the normal in them.

    The groups follow the border as they do at the anchor, whatever theta. Only their own small
    blocks, and the corner, are then factorised for each gradient.
    """
    fitted, pattern = posterior.quadratic, posterior.data.pattern
    rows = fitted.expansion
    inner, border = np.split(pattern.elimination_order().astype(np.intp), [pattern.sparse])
    solve, every = fitted.conditional.solver(fitted.theta), np.arange(pattern.dim)
    covariances = np.array([solve(1.0 * (every == j)) for j in border])
    slopes = np.zeros((len(border), len(fitted.point)))
    slopes[:, inner] = np.linalg.solve(covariances[:, border], covariances[:, inner])
    curvature, corner = rows.curvature.copy(), pattern.size - len(border) ** 2
    coupling = curvature[corner - len(inner) * len(border) : corner].reshape(len(inner), -1)
    curvature[corner:] += np.tril(slopes[:, inner] @ coupling).ravel()
    coupling[:] = 0
    conditional = ConditionalNormal(
        pattern, posterior.layout.prior, fitted.point, curvature, rows.score, rows.drift,
        rows.shares, posterior.layout.family.noise_powers,
    )  # fmt: skip
    return Sheared(joint, fitted.point, border, slopes), conditional
