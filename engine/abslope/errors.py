"""The one family of errors. HTTP statuses and exit codes are assigned at the edges."""


class AbslopeError(ValueError):
    """Something that the caller can mend; the message names the cause."""


class InputError(AbslopeError):
    """Bad data or a bad option. The message may quote a patient's value, so it is never logged.

    Parameters
    ----------
    message : str
        The cause.
    field : str, optional
        The variable or option at fault.
    record : int, optional
        The position of the record at fault.
    """

    def __init__(self, message: str, *, field: str | None = None, record: int | None = None) -> None:
        super().__init__(message)
        self.field = field
        self.record = record


class LimitError(InputError):
    """Input past a stated limit. It takes the `message`, `field` and `record` of an `InputError`."""


class SourceError(InputError):
    """A file or database that cannot be opened. Its message quotes no cell, so it may be recorded."""


class ModelFileError(AbslopeError):
    """A model file that is absent, damaged or from a later format."""


class LaterFormatError(ModelFileError):
    """A model file written by a later release."""
