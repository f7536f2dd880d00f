"""Offsets, arranged for drawing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from psc_cli.measures.units import ARCSEC
from psc_cli.solutions.summary import AntennaOffsets, AntennaSquint, antenna_offsets, antenna_squints, hand_names
from psc_cli.solutions.types import Layer, Solutions

AXES = "cross-elevation", "elevation"


def antennas_with_data(layer: Layer) -> np.ndarray:
    """Their numbers. Tied offsets are written for every antenna, so the residuals decide if they are known."""
    seen = True if layer.chi2 is None or not layer.chi2.any() else layer.chi2.any(axis=(0, 2))
    return np.flatnonzero(layer.attempted.any(axis=(0, 2)) & seen)


@dataclass(frozen=True)
class OffsetTracks:
    """The offsets of the antennas that had data, in arcsec. `truth` has the same antennas, if the set is simulated."""

    solutions: Solutions
    dish: Layer
    truth: Layer | None

    @classmethod
    def of(cls, solutions: Solutions, dish: Layer, truth: Layer | None) -> "OffsetTracks":
        """Antennas that were tied together become one, whose truth is the array's mean."""
        kept = antennas_with_data(dish)
        names = tuple(solutions.antennas[k] for k in kept)
        truth = truth and truth.take(antennas=kept)
        if solutions.provenance.get("solve", {}).get("tie_antennas") and len(kept):
            names = ("all antennas",)
            kept = kept[:1]
            truth = truth and replace(truth.take(antennas=slice(1)), value=truth.value.mean(axis=1, keepdims=True))
        return cls(replace(solutions, antennas=names), dish.take(antennas=kept), truth)

    @property
    def names(self) -> tuple[str, ...]:
        return self.solutions.antennas

    @property
    def hands(self) -> list[str]:
        return hand_names(self.solutions.feeds, self.dish.flag.shape[2])

    @cached_property
    def value(self) -> np.ndarray:
        """(slot, antenna, hand, axis); NaN where flagged."""
        return np.where(self.dish.flag[..., None], np.nan, self.dish.value[..., :2] / ARCSEC)

    @cached_property
    def error(self) -> np.ndarray:
        """One sigma, like `value`."""
        return np.where(self.dish.flag[..., None], np.nan, self.dish.error[..., :2] / ARCSEC)

    @property
    def mechanical(self) -> np.ndarray:
        """The mean of the hands (slot, antenna, axis)."""
        return self.value.mean(axis=2)

    @cached_property
    def expected(self) -> np.ndarray:
        """The truth averaged over each slot, like `mechanical`; NaN where it is not known."""
        expected = np.full(self.mechanical.shape, np.nan)
        if self.truth is not None:
            times = self.truth.times
            fields = self.truth.slots["field"]
            for k, slot in enumerate(self.dish.slots):
                inside = (times > slot["start"]) & (times < slot["end"]) & (fields == slot["field"])
                if inside.any():
                    expected[k] = self.truth.value[inside, :, 0, :2].mean(axis=0) / ARCSEC
        return expected

    @cached_property
    def summaries(self) -> list[AntennaOffsets]:
        return antenna_offsets(self.solutions, self.dish)

    @cached_property
    def squints(self) -> list[AntennaSquint]:
        return antenna_squints(self.solutions, self.dish)

    @cached_property
    def centres(self) -> np.ndarray:
        """Each antenna's mechanical offset over all intervals (antenna, axis), as the summaries give it, or NaN."""
        known = {row.antenna: row.mechanical for row in self.squints}
        if len(self.hands) == 1:
            known = {row.antenna: row.mean for row in self.summaries if row.mean}
        return np.array([known.get(name, (np.nan, np.nan)) for name in self.names]).reshape(-1, 2)

    @cached_property
    def centre_errors(self) -> np.ndarray:
        """One sigma of `centres`."""
        variance = np.zeros((len(self.names), 2))
        for row in self.summaries:
            variance[self.names.index(row.antenna)] += np.square(row.mean_error or np.nan)
        median = len(self.hands) == 2 and len(self.dish.slots) > 2  # which is noisier than a mean
        return np.sqrt(variance * (np.pi / 2 if median else 1)) / len(self.hands)

    @cached_property
    def stands_out(self) -> np.ndarray:
        """For each antenna, whether it does so in either hand."""
        return np.isin(self.names, [row.antenna for row in self.summaries if row.stands_out])

    @property
    def frequencies(self) -> np.ndarray:
        """The middle of each slot, in Hz."""
        return (self.dish.slots["low"] + self.dish.slots["high"]) / 2


def mean_of(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis of what is not NaN; NaN, and no warning, where there is nothing."""
    return np.ma.masked_invalid(values).mean(axis=0, keepdims=True).filled(np.nan)[0]


def median_of(values: np.ndarray) -> np.ndarray:
    """The median, likewise."""
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(values), axis=0, keepdims=True), np.nan)[0]
