"""The methods of a `Fit` that hand it to other tools."""

import os
from typing import TYPE_CHECKING, Any

from psomh._typing import Seed
from psomh.results.fit_methods.record_holder import RecordHolder
from psomh.results.quantities import Names
from psomh.runtime.atomic import replacing
from psomh.runtime.extras import optional
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataTree


class ExportMethods(RecordHolder):
    def to_frame(self, variables: Names = None) -> "DataFrame":
        """The draws as a table.

        Args:
            variables: As for `summary`.

        Returns:
            A column for each parameter, and a row for each draw, indexed by chain and draw.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.to_frame().shape
            (4000, 1)
        """
        import pandas as pd

        chosen = self._record.quantities.select(variables)
        index = pd.MultiIndex.from_product([*map(range, chosen.shape)], names=["chain", "draw"])
        parts = (part.flat[:, :, part.elements].reshape(len(index), -1) for part in chosen.parts)
        table = pd.concat([pd.DataFrame(draws, index) for draws in parts], axis=1)
        return table.set_axis(chosen.names, axis=1)

    @with_serial_blas
    def to_arviz(
        self, *, log_likelihood: bool = False, predictive: bool = False, seed: Seed = None,
        log_posterior: bool = False,
    ) -> "DataTree":  # fmt: skip
        """The fit in ArviZ's schema.

        Args:
            log_likelihood: Add the log likelihood of each row at each draw.
            predictive: Add a replicate of each row at each draw.
            seed: For those replicates.
            log_posterior: Add that of each draw to the sample statistics, as "lp".

        Returns:
            An xarray DataTree.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> tree = fit.to_arviz(log_likelihood=True)
        """
        from psomh.results.storage.arviz_export import data_tree

        return data_tree(self._record, log_likelihood, predictive, seed, log_posterior)

    def to_netcdf(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write a file that `arviz.from_netcdf` opens.

        Args:
            path: The file. A failure leaves any earlier file there intact.
            **options: As for `to_arviz`.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.to_netcdf("counts.nc")
        """
        for module in ("h5netcdf", "h5py"):
            optional(module, "arviz")
        tree = self.to_arviz(**options)
        with replacing(os.path.expanduser(path)) as file:
            tree.to_netcdf(file.name, engine="h5netcdf")
