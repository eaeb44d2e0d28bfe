"""Why a read failed. An absent key is not an error."""


class ReadError(Exception):
    """The base of the others."""


class UnknownStoreError(ReadError):
    """The cluster serves no such store."""


class UnknownVersionError(ReadError):
    """The pinned version is not kept, or no longer."""


class InvalidError(ReadError, ValueError):
    """The request or a setting is not valid, or is over a limit."""


class DeniedError(ReadError):
    """The token is missing, unknown, or not for this store."""


class UnavailableError(ReadError):
    """No answer came before the deadline, despite retries."""
