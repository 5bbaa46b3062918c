"""What each group of a fit's methods may rely on."""

from psomh.results.fit_record import FitRecord


class RecordHolder:
    """The base of the classes that `Fit` takes its methods from."""

    @property
    def _record(self) -> FitRecord:
        raise NotImplementedError
