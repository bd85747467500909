"""The error for anything that the user can put right, and the warning for a result in doubt."""


class InputError(ValueError):
    """A file, array or setting is unusable. The message names the cause and, where there is one, the cure."""


class ResultWarning(UserWarning):
    """A reason to doubt a result. The result's `warnings` hold the same text."""
