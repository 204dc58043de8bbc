"""The package's own exceptions and warnings."""


class InputError(ValueError):
    """A file or a setting cannot be used. The message is one line and names the cause."""


class DataWarning(UserWarning):
    """The data are suspect. The message names the cause and a remedy."""


class ConvergenceWarning(RuntimeWarning):
    """An iterative solver stopped short of its tolerance."""
