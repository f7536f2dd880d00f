"""`psc budget`: the accuracy to expect, before observing or solving."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from psc_cli import log
from psc_cli.beams.choose import array_beam
from psc_cli.beams.terms import parse_terms
from psc_cli.engines.checks import check_model
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.instrument import pointed
from psc_cli.engines.signal import SourceShare, beam_slopes, strongest_sources
from psc_cli.errors import PscError, UsageError
from psc_cli.measures.units import ARCSEC, quantity, time_span
from psc_cli.ms.dataset import Chunk, MeasurementSet
from psc_cli.ms.samples import SampleReader, Samples
from psc_cli.ms.working import working_on
from psc_cli.options import Model, Observation, PointingSolve, Resources, Selection, Sensitivity
from psc_cli.running.guard import guarded
from psc_cli.running.pool import Pool
from psc_cli.simulation.empty_set import create_set
from psc_cli.simulation.skies import typical_sky
from psc_cli.simulation.truth import sample_noise
from psc_cli.sky.formats.lists.bbs_write import format_bbs
from psc_cli.solve.choose import model_terms
from psc_cli.solve.cost import RefitCost, refit_cost
from psc_cli.solve.fitting.fit import bounds
from psc_cli.solve.intervals import Interval
from psc_cli.solve.joint.components import apparent_strengths
from psc_cli.solve.plan import Plan, plan_pointing, require_dishes
from psc_cli.solve.refitting import MOST_REFITTED, count_detected, with_limits

_BOLTZMANN = 1.380649e-23
_L_BAND = 0.85e9, 2.1e9
# System temperature and efficiency in L band: the paper's for the VLA, round figures for MeerKAT.
_RECEIVERS = {"evla": (35.0, 0.55), "vla": (35.0, 0.55), "meerkat": (18.0, 0.8)}
PRESETS = {
    "vla": Observation(bandwidth="600MHz", channels=64),
    "meerkat": Observation(
        "meerkat", direction="04:08:20,-65.45.09", frequency="1284MHz", bandwidth="770MHz", channels=64
    ),
}
_SAMPLED_INTERVALS = 5
_SAMPLED_INTEGRATIONS = 12


@dataclass(frozen=True)
class Bound:
    """The Fisher bound on one solution, as the median over antennas. None where the data do not constrain an axis.

    shortest_interval_s: the time in which both axes would reach the target, scaled as 1 / sqrt(time).
    terms: the bound on each aperture term's difference from the array's mean, in mm (a fraction, for the width).
    """

    xel_arcsec: float | None
    el_arcsec: float | None
    shortest_interval_s: float | None
    terms: dict[str, float]


@dataclass(frozen=True)
class Budget:
    """`paper_snr` is the paper's signal-to-noise ratio for an offset of `target_arcsec`, in one interval.

    `refit` is for the whole selection of a Measurement Set with a sky model, and otherwise None.
    """

    telescope: str
    antennas: int
    beam: str
    fwhm_arcmin: float
    typical_sky: bool
    sefd_jy: float
    bandwidth_hz: float
    interval_s: float
    target_arcsec: float
    paper_snr: float
    known_gains: Bound
    free_gains: Bound
    sources: list[SourceShare]
    plot: str | None = None
    refit: RefitCost | None = None


def sefd(tsys: float, efficiency: float, diameter: float) -> float:
    """In Jy, for a dish of that `diameter` in metres and aperture `efficiency`, at `tsys` kelvin."""
    return 2 * _BOLTZMANN * tsys / (efficiency * np.pi * diameter**2 / 4) * 1e26


@guarded()
def budget(
    source: str | Path | Observation = PRESETS["vla"],
    model: Model = Model(),
    solve: PointingSolve = PointingSolve(),
    sensitivity: Sensitivity = Sensitivity(),
    *,
    target: str = "5arcsec",
    plot: str | Path | None = None,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Budget:
    """The accuracy that a solve can reach, and for a set with a sky model the cost of a refit.

    source: a Measurement Set, whose first selected field is used; or a planned observation.
    model: the sky and the beam. Without a sky, a typical one is used.
    solve: the solution intervals.
    sensitivity: a dish's noise. The set's weights are not used.
    target: the accuracy wanted, as an angle such as `5arcsec`.
    plot: a PNG, PDF or SVG file for the signal across the beam, and the accuracy against the interval.
    selection: which of the data to use.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    if plot is not None:
        from psc_cli.plots.style import format_of

        format_of(Path(plot))
    is_planned = isinstance(source, Observation)
    wanted = quantity(target, "angle")
    typical = not model.has_sky
    with tempfile.TemporaryDirectory(prefix="psc-") as scratch:
        if isinstance(source, Observation):
            span = time_span(solve.solint)
            length = quantity(source.duration, "duration") if span in ("scan", "all") else span
            step = quantity(source.integration, "duration") if isinstance(length, str) else length
            count = 1 if span == "int" else _SAMPLED_INTEGRATIONS
            create_set(
                Path(scratch, "plan.ms"), replace(source, duration=f"{step}s", integration=f"{step / count}s", scans=1)
            )
            source = Path(scratch, "plan.ms")
            model = replace(model, smearing=False)
        with working_on(source, selection, resources, write=False) as (ms, pool):
            require_dishes(ms)
            cost = None if is_planned or typical else _refit_cost(ms, model, solve, _dish_sefd(ms, sensitivity), pool)
            if len(ms.fields) > 1:
                log.info("this is the budget of field %d; --field chooses another", ms.fields[0].id)
                ms.select(replace(selection, field=str(ms.fields[0].id)))
            if typical:
                band = ms.bands[len(ms.bands) // 2]
                fwhm = array_beam(model, ms.metadata, band, ms.active).fwhm(band.frequencies.mean())
                sky = typical_sky(pointed(ms.fields[0], model.pointing_centre).pointing_axes, fwhm)
                Path(scratch, "sky.txt").write_text(format_bbs(sky))
                model = replace(model, sky=(str(Path(scratch, "sky.txt")),), sky_flux="intrinsic")
            forward = ForwardModel(ms, model, pool, terms=parse_terms(solve.terms))
            check_model(forward)
            result = _budget(forward, solve, _dish_sefd(ms, sensitivity), wanted, typical, pool)
            result = replace(result, refit=cost)
            return result if plot is None else _plotted(result, forward, Path(plot))


def _refit_cost(
    ms: MeasurementSet, model: Model, solve: PointingSolve, dish_sefd: float, pool: Pool
) -> RefitCost | None:
    """None if there is nothing to refit, or no way to. The thermal noise says which components will be detected."""
    solve = replace(solve, refine="all", smooth=True)
    forward = ForwardModel(ms, model, pool, terms=model_terms(solve))
    if not any(part.shines(0).any() for part in forward.sky.parts):
        return None
    powers = np.concatenate(apparent_strengths(forward, MOST_REFITTED))
    weight = 0.0
    for band in ms.bands:
        runs = ms.runs[ms.runs["band"] == band.id]
        seconds = float(runs["count"] @ runs["interval"])
        weight += len(band.parallel) / sample_noise(dish_sefd, band.widths.sum(), np.array(seconds)) ** 2
    limited = with_limits(forward.model, pool.memory, count_detected(powers, float(powers.sum() * weight)))
    forward = ForwardModel(ms, limited, pool, forward.sky, forward.terms)
    try:
        return refit_cost(plan_pointing(_ThermalReader(ms, dish_sefd), forward, solve), pool.threads)
    except UsageError as refusal:
        log.info("--refine all --smooth would be refused: %s", refusal)
        return None


def _plotted(result: Budget, forward: ForwardModel, path: Path) -> Budget:
    from psc_cli.plots.budget import budget_figure
    from psc_cli.plots.style import format_of, render, save, styled

    edges = [(edge, band.id) for band in forward.ms.bands for edge in forward.ms.selected_edges(band)]
    beams = [(frequency, forward.beams[band]) for frequency, band in (min(edges), max(edges))]
    bounds = {"gains known": result.known_gains, "gains free": result.free_gains}
    errors = {label: (bound.xel_arcsec, bound.el_arcsec) for label, bound in bounds.items()}
    with styled():
        save(path, render(budget_figure(beams, errors, result.interval_s, result.target_arcsec), format_of(path)))
    return replace(result, plot=str(path))


def _dish_sefd(ms: MeasurementSet, given: Sensitivity) -> float:
    if given.sefd:
        return quantity(given.sefd, "flux density")
    in_band = all(_L_BAND[0] < band.frequencies.mean() < _L_BAND[1] for band in ms.bands)
    preset = _RECEIVERS.get(ms.metadata.telescope.lower()) if in_band else None
    tsys = given.tsys or (preset and preset[0])
    efficiency = given.efficiency or (preset and preset[1])
    if not tsys or not efficiency:
        raise PscError(
            "psc knows the noise of the VLA and MeerKAT in L band only: give --sefd, or --tsys and --efficiency"
        )
    return sefd(tsys, efficiency, float(np.median(ms.metadata.antennas.diameters[ms.active])))


class _ThermalReader(SampleReader):
    """Gives every unflagged sample the weight that the radiometer equation does."""

    def __init__(self, ms: MeasurementSet, dish_sefd: float) -> None:
        self.ms = ms
        self.column = "DATA"
        self.sefd = dish_sefd

    def read(self, chunk: Chunk, correlations: np.ndarray) -> Samples:
        usable = self.ms.usable_rows(chunk)[:, None] & chunk.selected
        weight = usable / sample_noise(self.sefd, chunk.band.widths[chunk.channels], chunk.durations[:, None]) ** 2
        weight = weight[:, None] * ~self.ms.read("FLAG", chunk, bool).swapaxes(1, 2)[:, correlations]
        return Samples(np.ones(weight.shape, np.complex64), np.ascontiguousarray(weight, np.float32))


def _duration(interval: Interval) -> float:
    times, first = np.unique(interval.runs["time"], return_index=True)
    return float(np.minimum(interval.runs["interval"][first], np.diff(times, append=np.inf)).sum())


def _budget(
    forward: ForwardModel, solve: PointingSolve, dish_sefd: float, wanted: float, typical: bool, pool: Pool
) -> Budget:
    ms = forward.ms
    field = next(iter(forward.fields.values()))
    plan = plan_pointing(
        _ThermalReader(ms, dish_sefd), forward, replace(solve, fit_gains=True, refine="", smooth=False)
    )
    longest = max(map(_duration, plan.intervals))
    whole = [interval for interval in plan.intervals if _duration(interval) > 0.9 * longest]
    chosen = whole[:: -(-len(whole) // _SAMPLED_INTERVALS)]
    errors = np.concatenate(list(pool.drive(lambda interval: _errors(plan, interval, pool), chosen)), axis=1)
    if not errors.size:
        raise PscError("the selected data are all flagged: select others")
    window = chosen[0].window
    widths = [ms.metadata.bands[k].widths[some][ms.filter.channels[k][some]] for k, some in window.channels.items()]
    bandwidth = float(np.concatenate(widths).sum())
    fwhm = float(plan.ranges(chosen[0])[0])
    angle = ms.metadata.antennas.dish_angles(chosen[0].runs["time"].mean(keepdims=True), field.pointing_axes)
    slopes = beam_slopes(forward, field, float(angle[0, ms.active[0]]))
    signal = np.linalg.norm(sum(part.signed for part in slopes)) * wanted

    def summarised(sigma: np.ndarray) -> Bound:
        xel, el = (float(s / ARCSEC) if s < 0.3 * fwhm else None for s in np.median(sigma[:, :2], axis=0))
        terms = dict(zip(forward.terms[2:], np.median(sigma[:, 2:], axis=0).tolist(), strict=True))
        return Bound(xel, el, longest * (max(xel, el) * ARCSEC / wanted) ** 2 if xel and el else None, terms)

    return Budget(
        ms.metadata.telescope,
        len(ms.active),
        forward.beam_name,
        fwhm / ARCSEC / 60,
        typical,
        dish_sefd,
        bandwidth,
        longest,
        wanted / ARCSEC,
        float(signal / dish_sefd * np.sqrt(bandwidth * longest * (len(ms.active) - 1))),
        summarised(errors[0]),
        summarised(errors[1]),
        strongest_sources(slopes, field),
    )


def _errors(plan: Plan, interval: Interval, pool: Pool) -> np.ndarray:
    """One sigma (known or free gains, antenna with data, term)."""
    ranges = plan.ranges(interval)
    layout = plan.layout
    covariances, present = bounds(plan.parts(interval, pool), ranges)
    index = layout.shared_index[0, present].T
    among = covariances[:, index[:, :, None], index[:, None]]  # (gains, term, antenna, antenna)
    variances = np.einsum("gtaa->gta", among).copy()
    if present.any():
        variances[:, 2:] += (among.mean(axis=(2, 3))[..., None] - 2 * among.mean(axis=3))[:, 2:]
    return np.sqrt(variances.clip(0)).swapaxes(1, 2)
