"""What a table knows of the model that it was solved against, and how much of that a later command may take over."""

from dataclasses import dataclass, replace
from typing import Any

from psc_cli import log
from psc_cli.beams.formats.spec import parse_spec
from psc_cli.errors import PscError
from psc_cli.options import Model
from psc_cli.running.files import checksum
from psc_cli.sky.load import absolute_name, describe
from psc_cli.sky.origin import smearing_by_origin, stated_flux

Changes = dict[str, Any]  # some of the fields of `Model`, by name

_OF_THE_DATA = ("smearing_shares", "derotated")
_OF_THE_SKY = ("sky_flux", "smearing", "together")


@dataclass(frozen=True)
class RecordedModel:
    """A table's model, in the same form whichever format the table has.

    `refitted` is as in `SettledModel`. `sky_checksums` are in the order of `model.skies`. `beam_checksums` are by
    path, or None if the table is too old to have them.
    """

    model: Model
    refitted: int | None
    sky_checksums: tuple[str, ...]
    beam_checksums: dict[str, str] | None

    def has_sky_of(self, other: Model) -> bool:
        """Whether the other model's sky files have the same contents, wherever they are now."""
        return self.sky_checksums == tuple(describe(name)["sha256"] for name in other.skies)

    def has_beam_of(self, other: Model) -> bool:
        if (self.model.beam, self.model.antenna_beams) != (other.beam, other.antenna_beams):
            return False
        return self.beam_checksums is None or self.beam_checksums == beam_checksums(other)

    def filled_into(self, given: Model) -> Model:
        """The `given` model, with what it leaves open read as in the solve. Another sky is not read like this one."""
        names = list(_OF_THE_DATA)
        if given.has_sky and self.has_sky_of(given):
            names += _OF_THE_SKY
        taken = {name: getattr(self.model, name) for name in names if getattr(given, name) is None}
        return replace(given, **taken)

    def changed(self, changes: Changes) -> Model:
        """The recorded model with `changes`. A file that stays in it and has been edited since is refused."""
        model = self.model
        if "sky" in changes or "field_skies" in changes:
            together = model.together and model.together | {"field_skies": {}}
            model = replace(model, sky=(), field_skies={}, together=together, **self._reading_of(Model(**changes)))
        else:
            self._check_sky_files()
        self._check_beam_files(changes)
        return replace(model, **changes)

    def _reading_of(self, other: Model) -> Changes:
        """Where the sky of `other` is not to be read as the solve's was. None leaves a field to the files' origin.

        The same sky, moved or edited, is read as before. What the solve took from the origin of its own files says
        nothing about others. What it was told may hold for these too.
        """
        names = [absolute_name(name) for name in other.skies]
        if names == list(self.model.skies) or self.has_sky_of(other):
            return {}
        try:
            was_stated = stated_flux(self.model) == self.model.sky_flux
            was_smeared = not smearing_by_origin(self.model)
        except (OSError, PscError):  # the solve's files are gone
            was_stated = was_smeared = False
        reading: Changes = {}
        if was_smeared or not smearing_by_origin(other):
            reading["smearing"] = None
        if was_stated or stated_flux(other):
            reading["sky_flux"] = None
        elif self.model.sky_flux == "apparent" and other.sky_flux is None:
            log.warning(
                "the fluxes of %s are taken as apparent, like those that the table was solved against: "
                "if it is a catalogue, add --sky-flux intrinsic",
                other.skies[0],
            )
        return reading

    def _check_sky_files(self) -> None:
        for name, recorded in zip(self.model.skies, self.sky_checksums, strict=True):
            try:
                current = describe(name)["sha256"]
            except FileNotFoundError:
                raise PscError(f"the solutions' sky model {name} is gone: say where it is now with --sky") from None
            if current != recorded:
                raise PscError(f"{name} has changed since the solve: solve again, or accept it with --sky")

    def _check_beam_files(self, changes: Changes) -> None:
        if not self.beam_checksums:
            return
        dropped = {name: getattr(Model(), name) for name in ("beam", "antenna_beams") if name in changes}
        for path, current in beam_checksums(replace(self.model, **dropped)).items():
            if self.beam_checksums.get(path, current) != current:
                raise PscError(
                    f"the beam file {path} has changed since the solve: solve again, or accept it with --beam"
                )


def beam_checksums(model: Model) -> dict[str, str]:
    """The checksum of each of a model's beam files, by its absolute path."""
    specs = [file for spec in (model.beam, *model.antenna_beams.values()) if (file := parse_spec(spec))]
    if not specs:
        return {}
    from psc_cli.beams.formats.load import beam_files

    return {str(path.absolute()): checksum(path) for spec in specs for path in beam_files(spec)}
