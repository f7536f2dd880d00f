import pytest

from psc_cli.errors import UsageError
from psc_cli.units import quantity, time_span


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("5min", "duration", 300),
        ("1.5 GHz", "frequency", 1.5e9),
        ("180deg", "angle", 3.14159265),
        ("2e3mjy", "flux density", 2),
    ],
)
def test_quantities(text, kind, value):
    assert quantity(text, kind) == pytest.approx(value)


@pytest.mark.parametrize("text", ["30", "-5s", "0s", "5MHz", "nan s", "1e999s", ""])
def test_bad_intervals_are_refused_with_the_choices(text):
    with pytest.raises(UsageError, match="int, scan, all"):
        time_span(text)
