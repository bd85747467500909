"""The error for anything that the user can put right."""


class InputError(ValueError):
    """A file, array or setting is unusable. The message names the cause and, where there is one, the cure."""
