"""Failures that the user can act on. Each message names the cause and the fix."""


class PscError(Exception):
    """Bad input, or nothing solvable."""

    exit_code = 1


class UsageError(PscError):
    """An option's value, or a combination of options, makes no sense."""

    exit_code = 2


class QualityError(PscError):
    """The job ran, but its result failed a quality gate."""

    exit_code = 3


class LockedError(PscError):
    """Another process is writing to the set."""

    exit_code = 75
