"""Expected failures. Each message is one line that names the cause and, where there is one, the remedy."""


class TerrafoldError(Exception):
    """Base of every failure that is not a fault in Terrafold."""

    def __init__(self, message: str) -> None:
        from .location import scrubbed  # here, or a change to it would have every kernel compiled again

        super().__init__(scrubbed(" ".join(message.splitlines())))


class OptionError(TerrafoldError):
    """An option is out of range or contradicts another."""


class RasterError(TerrafoldError):
    """A source cannot be read."""


class FormatError(RasterError):
    """The backend's GDAL cannot open a source at all. Another GDAL, with more drivers, might."""


class ArchiveError(TerrafoldError):
    """An archive is damaged, foreign or from a newer release."""


class StorageError(TerrafoldError):
    """A server cannot be reached or refuses, or a file changed while it was read. This says nothing of damage."""


class OutputError(TerrafoldError):
    """An output cannot be written."""


class Cancelled(TerrafoldError):
    """Raised by a progress callback to stop the job."""

    def __init__(self, message: str = "Cancelled. Nothing was written.") -> None:
        super().__init__(message)


class ModelError(TerrafoldError):
    """A model file cannot be used, or is not the one that is needed."""


class CatalogError(TerrafoldError):
    """A catalog cannot be used, or a query cannot be answered from it."""


class ClusterError(TerrafoldError):
    """A Dask cluster cannot be reached or used."""


class DataError(TerrafoldError):
    """Training data cannot be read or is not enough."""


class AddOnError(TerrafoldError, ImportError):
    """The job needs an add-on, such as PyTorch or fsspec, which is not installed or does not load."""
