"""Why a read failed. An absent key is not an error."""


class ReadError(Exception):
    """The base of the others."""


class UnknownStoreError(ReadError):
    """The cluster serves no such store or table, or the folder has no finished version."""


class UnknownVersionError(ReadError):
    """The pinned version is not kept, or no longer."""


class InvalidError(ReadError, ValueError):
    """The request or a setting is not valid, or is over a limit."""


class DeniedError(ReadError):
    """The token is missing, unknown, or not for this store, or a bucket refuses the credentials."""


class UnavailableError(ReadError):
    """No answer came before the deadline, despite retries, or a built folder is damaged."""
