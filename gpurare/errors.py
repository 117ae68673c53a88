"""What gpurare raises and warns with."""


class InputError(ValueError):
    """A model, an argument or a file that cannot be used."""


class BackendError(RuntimeError):
    """A back end that was asked for and cannot run."""


class AccuracyWarning(UserWarning):
    """A result whose value or standard error is in doubt."""
