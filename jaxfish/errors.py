"""The error and the warning that users are meant to see."""


class InputError(ValueError):
    """Data, settings or a model cannot be used. The message says where, why, and what to change."""


class ConvergenceWarning(UserWarning):
    """A fit did not converge. Its result says why, and its numbers are not estimates."""
