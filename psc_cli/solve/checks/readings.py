"""Where a model can be read in more than one way, each way is fitted to a small sample of the data."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from psc_cli import log
from psc_cli.beams.choose import turned_over
from psc_cli.engines.checks import misnamed, other_flux
from psc_cli.engines.forward import ForwardModel
from psc_cli.engines.rephasing import is_rephased
from psc_cli.engines.settling import can_be_derotated, has_linear_feeds
from psc_cli.measures.geometry import EARTH_ROTATION
from psc_cli.measures.units import LIGHT_SPEED
from psc_cli.options import Model, SettledModel
from psc_cli.running.pool import Pool
from psc_cli.solve.fitting.fit import Fit
from psc_cli.solve.fitting.model_error import MODEL_ERRORS, gain_gradients, gain_scatter
from psc_cli.solve.fitting.noise import OUTLIER, Noise
from psc_cli.solve.intervals import Interval
from psc_cli.solve.plan import Plan

COMPONENTS = 1000  # the brightest of each part stand for it
_SAMPLES = 20_000  # rows times channels, in each of
_INTERVALS = 2
_SWEEPS = 5
_LEAST_SHARE = 0.1
_EVIDENCE = 25.0  # in chi-square, once the model's own errors are allowed for
_FAR_BETTER = 1.5  # a ratio of variances
_SLIGHT = 0.1  # radians of fringe across a sample, which take 0.04% of the flux
_SHARES = 1.0, 1 / 4, 1 / 9, 1 / 16, 1 / 64, 0.0  # see `rephasing`


class _Score(NamedTuple):
    """The residuals' variance, their degrees of freedom, and by how much the model's errors inflate chi-square."""

    variance: float
    freedom: float
    inflation: float

    def beats(self, other: "_Score") -> bool:
        return 2 * self.freedom * (other.variance / self.variance - 1) > _EVIDENCE * self.inflation


def _misfit(fit: Fit) -> tuple[float, float]:
    """The variance and its degrees of freedom. A sample does not fit better for being thrown out as an outlier."""
    totals = fit.totals
    noise = fit.sweep.noise
    lost = max(fit.parts.samples - totals.kept.sum(), 0) if noise else 0
    kept = max(totals.freedom, 0)
    total = kept * fit.variance + (lost * OUTLIER * noise.level if noise else 0)
    return max(total / max(kept + lost, 1), 1e-300), kept + lost


def _inflation(fit: Fit) -> float:
    if len(fit.widths):
        return fit.scatter.inflation
    return gain_scatter(fit.map(lambda blocks: gain_gradients(blocks, fit.variance))).inflation


class Readings:
    """`plan` solves each interval on its own, against a sky that is cheap to predict. `model` is the best so far.

    That sky has this `share` of the whole one's power. If it is too small, the data are not asked.
    `snr_per_sample` is that of the whole sky in one row and channel, if they were.
    """

    def __init__(self, plan: Plan, pool: Pool, fraction: float) -> None:
        self.plan = plan
        self.pool = pool
        self.model = plan.forward.model
        self._samples: list[tuple[Interval, Noise | None]] = []
        self._scores: dict[str, _Score | None] = {}
        squared_snrs = []
        spread = np.linspace(0, len(plan.intervals) - 1, 4 * _INTERVALS + 1).round().astype(int)
        for number in dict.fromkeys([*spread[2::4], *spread]):  # some may be flagged
            if len(self._samples) < _INTERVALS and fraction > _LEAST_SHARE:
                solver = plan.solver(some := plan.intervals[number].sampled(_SAMPLES, len(plan.layout.pairs)), pool)
                fit = solver.free_fit(sweeps=_SWEEPS)
                if fit.totals.freedom > 0:
                    self._samples.append((some, solver.noise))
                    signal = max(fit.totals.power - fit.totals.misfit.sum(), 0)
                    squared_snrs.append(2 * signal / fit.variance / some.samples)
        self.snr_per_sample = float(np.sqrt(np.mean(squared_snrs))) if squared_snrs else None

    def best_model(self, given: Model) -> SettledModel:
        """The model, with the data deciding what is None in the `given` one."""
        if given.smearing is not False and self._is_smeared():
            self._settle_smearing(given)
        forward = self.plan.forward
        hands_differ = any(beam.pose(np.array([forward.ms.edges[1]])).elements > 1 for beam in forward.beams.values())
        shows = hands_differ and has_linear_feeds(forward.ms) and can_be_derotated(given, forward.ms)
        is_open = given.derotated is None and shows
        other = replace(self.model, derotated=not self.model.derotated)
        if is_open and self._is_better(other) and self._has_no_other_cause(other):
            self.model = other
            log.info(
                "the data fit better as %scorrected for parallactic angle", "not " if not self.model.derotated else ""
            )
        return self.model

    def _has_no_other_cause(self, turned: SettledModel) -> bool:
        """Whether only the other state of the parallactic angle's correction explains why the data fit it better.

        That correction blurs the difference between the hands' beams. So would a weaker squint than the model's, and
        any other error of the model can favour either state by chance.
        """
        ours = self._score(self.model)
        theirs = self._score(turned)
        unsquinted = self._score(replace(self.model, squint="none"))
        if not (ours and theirs and unsquinted and theirs.beats(unsquinted)):
            return False
        return theirs.inflation < MODEL_ERRORS or ours.variance > _FAR_BETTER * theirs.variance

    def misread_fluxes(self) -> str | None:
        """A warning, if the data or a file's name speak for the other kind of fluxes."""
        forward = self.plan.forward
        other = other_flux(self.model)
        if not forward.sky.parts or all(beam.is_flat for beam in forward.beams.values()):
            return None
        ours = self._score(self.model)
        theirs = self._score(replace(self.model, sky_flux=other))
        ratio = ours.variance / theirs.variance if ours and theirs else 1.0
        if ratio > _FAR_BETTER:
            return f"the data fit {other} fluxes {ratio:.1f} times better in chi-square: give --sky-flux {other}"
        return misnamed(self.model) if ratio > 1 / _FAR_BETTER else None

    def beam_upside_down(self) -> str | None:
        """A warning, if the data fit MeerKAT's squints better the other way up."""
        beam = turned_over(self.model.beam, self.plan.inputs.ms.metadata.telescope)
        if beam == self.model.beam or self.model.squint or not self.plan.by_interval:
            return None
        if not self._is_better(replace(self.model, beam=beam)):
            return None
        return f"the data fit MeerKAT's squints better upside down, which moves every offset: give --beam {beam}"

    def _settle_smearing(self, given: Model) -> None:
        first = self.model
        smeared = replace(self.model, smearing=True)
        if given.smearing_shares is None and any(map(is_rephased, self.plan.forward.fields.values())):
            self.model = smeared
            for fraction in _SHARES:
                self._adopts(replace(smeared, smearing_shares=(fraction, fraction)))
            for axis, fraction in product((0, 1), _SHARES):
                across, over = self.model.smearing_shares
                self._adopts(replace(smeared, smearing_shares=(across, fraction) if axis else (fraction, over)))
            smeared = self.model
            self.model = self.model if first.smearing else first
        if given.smearing is None:
            self._adopts(replace(first, smearing=False) if first.smearing else smeared)
        if self.model.smearing != first.smearing:
            log.info("the data fit better %s smearing", "with" if self.model.smearing else "without")
        elif self.model != first:
            log.info(
                "the data fit better if %.2g of their bandwidth smearing and %.2g of their time smearing is from "
                "before they were rephased",
                *self.model.smearing_shares,
            )

    def _adopts(self, other: SettledModel) -> bool:
        if is_better := self._is_better(other):
            self.model = other
        return is_better

    def _is_smeared(self) -> bool:
        """Whether that could matter on the longest baseline, a beam's width from the axis."""
        forward = self.plan.forward
        ms = forward.ms
        positions = forward.ms.metadata.antennas.positions[forward.ms.active]
        delay = np.linalg.norm(np.ptp(positions, axis=0)) / LIGHT_SPEED
        turn = EARTH_ROTATION * float(ms.runs["interval"].max())
        band = max(ms.bands, key=lambda one_band: one_band.widths.max())
        frequency = float(band.frequencies.min())
        width = min(forward.beams[band.id].fwhm(frequency), 0.1)
        return bool(2 * np.pi * delay * width * max(band.widths.max(), turn * frequency) > _SLIGHT)

    def _is_better(self, other: SettledModel) -> bool:
        ours = self._score(self.model)
        theirs = self._score(other)
        return bool(ours and theirs and theirs.beats(ours))

    def _score(self, model: SettledModel) -> _Score | None:
        """All models are judged with the same weights, and on their own best gains and offsets."""
        if repr(model) not in self._scores:
            base = self.plan.forward
            forward = ForwardModel(base.ms, model, self.pool, base.sky)
            plan = self.plan.with_model(forward.sorted_by_brightness(bool(self.plan.by_interval)))
            fits = [plan.solver(some, self.pool, noise).free_fit(sweeps=_SWEEPS) for some, noise in self._samples]
            variances, counts = np.reshape([_misfit(fit) for fit in fits], (-1, 2)).T
            score = None
            if counts.sum() > 0:
                variance = float(np.exp(np.average(np.log(variances), weights=counts)))
                score = _Score(variance, counts.sum(), float(np.mean([_inflation(fit) for fit in fits])))
            self._scores[repr(model)] = score
        return self._scores[repr(model)]
