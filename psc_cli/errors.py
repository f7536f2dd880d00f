"""Failures that the user can act on. Each message names the cause and the fix."""


class PscError(Exception):
    """Bad input, or nothing solvable."""

    exit_code = 1


class UsageError(PscError):
    """An option's value, or a combination of options, makes no sense."""

    exit_code = 2


class NothingToSolve(PscError):
    """No interval has enough data."""


class QualityError(PscError):
    """The job ran, but its result failed a quality gate."""

    exit_code = 3


class Stopped(BaseException):
    """A signal asked the `psc` command to end. The process exits without running destructors."""


class LockedError(PscError):
    """Another process is writing to the set."""

    exit_code = 75
