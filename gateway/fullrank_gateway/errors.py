"""Why a request fails, split by what its sender can do next. `api.problems` maps them to HTTP."""

from fullrank.errors import FullrankError


class BadRequestError(FullrankError):
    """The request is wrong as it stands. Change it."""


class UnauthorizedError(FullrankError):
    """The token is missing or wrong."""


class NotFoundError(FullrankError):
    """There is no such file, bucket, node or job."""


class ConflictError(FullrankError):
    """The request clashes with what is stored. Change that first."""


class PreconditionError(FullrankError):
    """The file is not in the state that the request's condition names."""


class TooLargeError(FullrankError):
    """The body is past a limit."""


class TooSlowError(FullrankError):
    """The body did not arrive in time. Send it again."""


class RangeError(FullrankError):
    """The range lies outside a file of `size` bytes."""

    def __init__(self, size: int) -> None:
        super().__init__(f"The range starts at or past the end of the file's {size} bytes.")
        self.size = size


class UnavailableError(FullrankError):
    """The cluster cannot do this now. Bring nodes back, then try again."""


class CatalogAwayError(UnavailableError):
    """The catalog's database cannot be reached. A write may or may not have been made."""


class ClusterFullError(FullrankError):
    """Too few nodes have room. Delete files or add nodes."""
