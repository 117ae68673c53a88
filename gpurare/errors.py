"""What gpurare raises and warns with."""


class InputError(ValueError):
    """A model, an argument or a file that cannot be used.

    Examples
    --------
    >>> import gpurare as gr
    >>> gr.Layer(1000, limit=-5)
    Traceback (most recent call last):
    gpurare.errors.InputError: the limit is the layer's width and must be above 0, not -5
    """


class BackendError(RuntimeError):
    """A back end that was asked for and cannot run.

    Examples
    --------
    >>> import gpurare as gr
    >>> try:
    ...     gr.expected_value(gr.Sum(1, 2), device=999)
    ... except gr.BackendError as error:
    ...     print(error)
    the cuda back end ...
    """


class AccuracyWarning(UserWarning):
    """A result whose value or standard error is in doubt.

    Examples
    --------
    A program that must not go on with such a result makes it an error:

    >>> import warnings
    >>> import gpurare as gr
    >>> with warnings.catch_warnings(action="error", category=gr.AccuracyWarning):
    ...     gr.tail_probability(gr.Queue(service=2, interarrival=1), 100)
    Traceback (most recent call last):
    gpurare.errors.AccuracyWarning: the probability is exactly 1, because the queue's load is 2, which is not below 1
    """
