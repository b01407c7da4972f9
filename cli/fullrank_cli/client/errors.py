"""Why a request failed, split by what the caller can do next."""

from fullrank.errors import FullrankError


class UnreachableError(FullrankError):
    """No gateway takes connections at the URL. Other requests will fail too."""


class BrokenTransferError(FullrankError):
    """The connection broke during this request. Another may succeed."""


class RefusedError(FullrankError):
    """The gateway answered with a problem document, whose `detail` is the message."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class BusyError(RefusedError):
    """The gateway had no place for the request, did nothing, and asks for it after `seconds`."""

    def __init__(self, status: int, detail: str, seconds: int) -> None:
        super().__init__(status, detail)
        self.seconds = seconds
