from types import SimpleNamespace

import numpy as np
import pytest
from casacore.tables import table

from psc_cli.jobs.apply import apply
from psc_cli.jobs.solve import solve_di, solve_pointing
from psc_cli.ms.subtables.metadata import Band
from psc_cli.options import PointingSolve, Selection
from psc_cli.solutions.lookup import Interpolation, Lookup
from psc_cli.solutions.types import SLOT, Layer
from tests import builders, reference
from tests.reference import column, put, rms

BAND = Band(0, 0, np.array([1.5e9]), np.array([1e6]), ("RR",))


def look(values, times, method, flagged=()):
    """Three solutions: for 0 to 10 s, 10 to 20 s, and 1000 to 1010 s."""
    slots = np.array([(0, 0, start, start + 10, 1e9, 2e9) for start in (0, 10, 1000)], SLOT)
    value = np.array(values)[:, None, None]
    lookup = Lookup(
        Layer(slots, value, abs(value), np.isin([0, 1, 2], flagged)[:, None, None]), Interpolation(method, 100)
    )
    found, flag = lookup.at(
        SimpleNamespace(field=SimpleNamespace(id=0), band=BAND, times=np.array(times), channels=slice(1))
    )
    return np.where(flag, np.nan, found).ravel()


def test_nearest_keeps_to_the_interval_and_the_gap():
    np.testing.assert_array_equal(look([1.0, 2, 3], [-50, 9, 11, 110, 500, 950], "nearest"), [1, 1, 2, 2, np.nan, 3])


def test_linear_never_crosses_a_long_gap_or_uses_a_flagged_solution():
    np.testing.assert_allclose(look([1.0, 2, 3], [2, 7.5, 19, 500], "linear"), [1, 1.25, 2, np.nan])
    np.testing.assert_allclose(look([1.0, 2, 3], [7.5, 12], "linear", [1]), [1, np.nan])


def test_gains_are_interpolated_in_amplitude_and_phase_across_the_wrap():
    assert look([np.exp(3j), 3 * np.exp(-3j), 1], [10], "linear")[0] == pytest.approx(-2)


@pytest.mark.warns("times the noise, so errors in the models")
def test_linear_interpolation_follows_a_drift(tmp_path, rng):
    ms = builders.empty_set(tmp_path / "a.ms", duration="120s")
    sky, drift = (
        builders.random_sky(ms, rng),
        np.linspace(-1, 1, 12)[:, None, None, None] * rng.normal(0, 40, (9, 1, 2)),
    )
    builders.observe(ms, rng, sky.seen_by(ms, offsets=drift), 1e-5)
    solve_pointing(ms, sky.model(), PointingSolve("30s", fit_gains=False))
    left = {}
    for method in "nearest", "linear":
        apply(ms, mode="residual", interpolation=method)
        left[method] = rms(column(ms, "CORRECTED_DATA")[36:-36])
    assert left["linear"] < left["nearest"] / 10


def test_solutions_carry_to_another_set_by_antenna_name(observed, tmp_path):
    solve_pointing(observed.ms, observed.sky.model(), output=tmp_path / "solved")
    other = builders.empty_set(tmp_path / "other.ms", direction="08:15:00,+46.00.00")
    put(other, "NAME", column(other, "NAME", "ANTENNA")[::-1], "ANTENNA")
    sky = builders.sky_at(other, [10.0, -5], [3.0, 12], [1.0, 1], "other.txt")
    model = sky.seen_by(other, offsets=observed.offsets[::-1, None])
    put(other, "DATA", reference.with_gains(other, model, observed.gains[:, ::-1]))
    apply(other, pointing=str(tmp_path / "solved"), model_changes={"sky": (sky.path,)}, max_gap="5min")
    assert rms(column(other, "CORRECTED_DATA") - sky.seen_by(other)) < rms(model - sky.seen_by(other)) / 10


def test_from_field_overrides_a_fields_own_gains(observed):
    ms = observed.ms
    with table(f"{ms}/FIELD", readonly=False, ack=False) as fields:
        fields.copyrows(fields)
    late = column(ms, "TIME") > column(ms, "TIME").mean()
    put(ms, "FIELD_ID", late.astype(np.int32))
    put(ms, "DATA", column(ms, "DATA") * (1 + 3 * late)[:, None, None])
    solve_di(ms, observed.sky.model())
    apply(ms, column="OWN")
    apply(ms, from_field="0", selection=Selection(field="1"))
    assert rms(column(ms, "CORRECTED_DATA")[late]) == pytest.approx(4 * rms(column(ms, "OWN")[late]), rel=0.01)
