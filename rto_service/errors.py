"""Errors that reach a person, split by whose fault they are."""


class UsageError(ValueError):
    """A wrong call, name or config. The commands exit with status 2."""


class RunError(Exception):
    """A right call that could not be carried out. The commands exit with status 1."""
