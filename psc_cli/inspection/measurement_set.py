"""What psc would use of a Measurement Set. Whatever would stop another command is listed, not raised."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from psc_cli.beams.choose import array_beam
from psc_cli.engines.instrument import pointed
from psc_cli.errors import PscError, UsageError
from psc_cli.measures import geometry
from psc_cli.ms import columns
from psc_cli.ms.dataset import MeasurementSet, open_set
from psc_cli.ms.disk.storage import is_compressed
from psc_cli.ms.selection import time_text
from psc_cli.ms.subtables.metadata import Band, Field
from psc_cli.ms.weights import weight_column
from psc_cli.options import Model, Selection
from psc_cli.solutions.binding import load_for
from psc_cli.solutions.table import solution_names

_MOST_TIMES = 2000  # at which a field's angles are worked out


@dataclass(frozen=True)
class FieldSummary:
    """Centres are J2000 right ascension and declination. Ranges are at the middle of the array.

    `parallactic_deg` is the least and greatest angle by which the dish is turned, unwrapped along the track.
    All four are None for a field with no fixed direction.
    """

    id: int
    name: str
    frame: str
    scans: int
    integrations: int
    phase_centre_deg: list[float] | None = None
    pointing_centre_deg: list[float] | None = None
    parallactic_deg: list[float] | None = None
    elevation_deg: list[float] | None = None


@dataclass(frozen=True)
class BandSummary:
    """The selected channels. `weights` is a column or `equal`; `fwhm_arcmin` is the narrowest beam's, mid-band."""

    spw: int
    channels: int
    low_hz: float
    high_hz: float
    correlations: list[str]
    weights: str
    beam: str | None
    fwhm_arcmin: float | None


@dataclass(frozen=True)
class ColumnSummary:
    name: str
    half_written: bool
    compressed: bool


@dataclass(frozen=True)
class SubtableSummary:
    """`problem` says why the table cannot be used on this set, as when it is stale."""

    name: str
    holds: list[str]
    problem: str | None


@dataclass(frozen=True)
class SetSummary:
    """`storage` is `plain`, `reference` or `multi-part`. `rows` are those of the selected integrations."""

    kind: str = field(default="set", init=False)
    path: str
    telescope: str
    aperture_array: bool
    storage: str
    writable: bool
    rows: int
    start_utc: str
    end_utc: str
    integration_s: float
    antennas: list[str]
    mounts: list[str]
    fields: list[FieldSummary]
    bands: list[BandSummary]
    data_column: str
    columns: list[ColumnSummary]
    tables: list[SubtableSummary]
    problems: list[str]


@contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except UsageError:
        raise
    except PscError as error:
        problems.append(str(error))


def inspect_set(
    path: Path, selection: Selection = Selection(), model: Model = Model(), data_column: str | None = None
) -> SetSummary:
    """Describe the selected data, under the beams of `model`."""
    with open_set(path, selection) as ms:
        antennas = ms.metadata.antennas
        used = ms.selected_antennas
        runs = ms.runs
        problems: list[str] = []
        with _noting(problems):
            ms.require(data_column or "DATA")
        fields = [_field(ms, pointed(field, model.pointing_centre), problems) for field in ms.fields]
        bands = [_band(ms, band, model, data_column or "DATA", problems) for band in ms.bands]
        if any(band.fwhm_arcmin for band in bands):
            with _noting(problems):
                antennas.require_angles(used)
        return SetSummary(
            str(path),
            ms.metadata.telescope,
            ms.metadata.is_aperture_array,
            ms.storage.kind,
            os.access(path, os.W_OK) and os.access(path / "table.dat", os.W_OK),
            int(runs["count"].sum()),
            time_text(runs["time"].min()),
            time_text(runs["time"].max()),
            float(np.median(runs["interval"])),
            [antennas.names[antenna] for antenna in used],
            sorted({antennas.mounts[antenna] for antenna in used}),
            fields,
            bands,
            data_column or "DATA",
            [
                ColumnSummary(name, columns.marked(ms, name) is not None, is_compressed(ms.table, name))
                for name in ms.visibility_columns()
            ],
            [_subtable(ms, name) for name in solution_names(path)],
            list(dict.fromkeys(problems)),
        )


def _field(ms: MeasurementSet, field: Field, problems: list[str]) -> FieldSummary:
    runs = ms.runs[ms.runs["field"] == field.id]
    antennas = ms.metadata.antennas
    used = ms.selected_antennas
    times = np.unique(runs["time"])
    places = []
    with _noting(problems):
        field.require_fixed()
        places += [np.degrees(geometry.angles(axes[2])).tolist() for axes in (field.phase_axes, field.pointing_axes)]
    if places and len(antennas.placeholders) < len(antennas):
        some = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).astype(int)]
        positions = antennas.positions[used]
        middle = used[np.linalg.norm(positions - np.median(positions, axis=0), axis=1).argmin()]
        turned = np.unwrap(antennas.dish_angles(some, field.pointing_axes)[:, middle]) + 0.0
        _, up = geometry.azimuth_elevation(some - antennas.clock, antennas.positions[middle], field.pointing_axes[2])
        places += [np.degrees([angles.min(), angles.max()]).tolist() for angles in (turned, up)]
    return FieldSummary(field.id, field.name, field.frame, len(np.unique(runs["scan"])), len(times), *places)


def _band(ms: MeasurementSet, band: Band, model: Model, column: str, problems: list[str]) -> BandSummary:
    channels = int(ms.filter.channels[band.id].sum())
    low, high = ms.selected_edges(band)
    name = fwhm = None
    with _noting(problems):
        beam = array_beam(model, ms.metadata, band, ms.active)
        name = beam.name
        fwhm = None if beam.is_flat else float(np.degrees(beam.fwhm((low + high) / 2)) * 60)
    weights = weight_column(ms, band.id, column) or "equal"
    return BandSummary(band.spw, channels, low, high, list(band.correlations), weights, name, fwhm)


def _subtable(ms: MeasurementSet, name: str) -> SubtableSummary:
    try:
        table = load_for(ms, name)
    except PscError as error:
        return SubtableSummary(name, [], str(error))
    return SubtableSummary(
        name, (["gains"] if table.all_gains else []) + (list(table.terms) if table.dish else []), None
    )
