"""Components on their way into an engine, which may take other fluxes than the model states."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from psc_cli.beams.aperture_errors import MODES
from psc_cli.engines.apparent import FollowsBeam, Side
from psc_cli.engines.protocol import Engine, View

Members = np.ndarray | slice
ALL = slice(None)
_KEPT_BYTES = 32 << 20  # of each kind of spectrum, so that the large ones cannot crowd out the small


class Route:
    """The components with those `numbers`. Each spectrum is that of some `members`, counted among these.

    side: their fluxes as the engine takes them. unit: the same for one stated jansky each.
    """

    def __init__(self, side: Side, unit: Side, numbers: np.ndarray, engine: Engine) -> None:
        self.side = side
        self.unit = unit
        self.numbers = numbers
        self.engine = engine
        self._kept: dict[tuple, np.ndarray] = {}
        self._kept_bytes: Counter[str] = Counter()

    def view(self, view: View) -> View:
        return view if self.side.beamed else view.unbeamed()

    def fluxes(self, frequencies: np.ndarray, members: Members = ALL) -> np.ndarray:
        """The engine's (frequency, member)."""
        return self._spectra(self._fluxes, frequencies, members)

    def conversion(self, frequencies: np.ndarray, members: Members = ALL) -> np.ndarray:
        """The engine's flux for each stated jansky (frequency, member)."""
        return self._spectra(self._conversion, frequencies, members)

    def widening(self, frequencies: np.ndarray, members: Members = ALL) -> np.ndarray:
        """The change of the engine's fluxes that keeps the apparent ones, if the beams widen by a unit fraction."""
        return self._spectra(self._widening, frequencies, members)

    def keeping(self, frequencies: np.ndarray, members: Members = ALL) -> np.ndarray:
        """The change of ln(flux) (frequency, mode, member) that goes with the KEPT_MODES: Re(conj(this) c)."""
        return self._spectra(self._keeping, frequencies, members)

    def _fluxes(self, frequencies: np.ndarray, members: Members) -> np.ndarray:
        return self.side.part.take(members).flux(frequencies)

    def _conversion(self, frequencies: np.ndarray, members: Members) -> np.ndarray:
        return self.unit.part.take(members).flux(frequencies)

    def _widening(self, frequencies: np.ndarray, members: Members) -> np.ndarray:
        part = self.side.part.take(members)
        if self.side.beamed and isinstance(part, FollowsBeam):
            slopes = part.mean.widening(part.vectors(), frequencies)
            return self.fluxes(frequencies, members) * part.log_slope(frequencies) * slopes
        return np.zeros((len(frequencies), len(part)))

    def _keeping(self, frequencies: np.ndarray, members: Members) -> np.ndarray:
        part = self.side.part.take(members)
        if self.side.beamed and isinstance(part, FollowsBeam):
            return part.log_slope(frequencies)[:, None] * part.mean.aperture_slopes(part.vectors(), frequencies)
        return np.zeros((len(frequencies), len(MODES), len(part)))

    def _spectra(
        self, function: Callable[[np.ndarray, Members], np.ndarray], frequencies: np.ndarray, members: Members
    ) -> np.ndarray:
        """They need the mean beam, which costs more than a sum. The same ones come again and again."""
        name = function.__name__
        key = name, frequencies.tobytes(), self.numbers[members].tobytes()
        if key in self._kept:
            return self._kept[key]
        spectra = function(frequencies, members)
        spectra = spectra.astype(np.complex64 if np.iscomplexobj(spectra) else np.float32)
        if self._kept_bytes[name] < _KEPT_BYTES:
            self._kept[key] = spectra
            self._kept_bytes[name] += spectra.nbytes
        return spectra
