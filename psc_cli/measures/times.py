"""Times as Measurement Sets hold them: seconds since MJD 0, in days of equal length."""

from datetime import datetime, timedelta

_MJD_ZERO = datetime(1858, 11, 17)


def utc(time: float) -> datetime:
    """The date and time, to the nearest second. Times beyond the calendar are clipped to it."""
    return _MJD_ZERO + timedelta(seconds=round(min(max(float(time), 0), 1e11)))


def mjd_seconds(moment: datetime) -> float:
    """The inverse of `utc`. Any time zone is taken to be UTC."""
    return (moment.replace(tzinfo=None) - _MJD_ZERO).total_seconds()


def duration_text(seconds: float) -> str:
    """A rough length of time, for people to read."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
