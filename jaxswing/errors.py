"""The errors that bad input raises. Each message starts with the field at fault."""


class InputError(ValueError):
    """An argument or a file that cannot be used as it is."""


class InfeasibleError(InputError):
    """Volume terms that cannot all be met."""


class TooLargeError(InputError):
    """A problem past a stated size limit, refused before any work is done."""
