"""The error and the warning that every layer may raise."""


class InputError(ValueError):
    """An argument cannot be used. The message names it, the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A fit ended with a status other than ``CONVERGED``."""
