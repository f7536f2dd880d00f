"""Options that several commands have. Each group reaches a command as one dataclass of `psc_cli.options`."""

import functools
import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click
from click.core import ParameterSource

from psc_cli import registry
from psc_cli.errors import UsageError
from psc_cli.measures import units
from psc_cli.options import (
    Errors,
    GainSolve,
    Imaging,
    Model,
    Observation,
    PointingSolve,
    Resources,
    Selection,
    Sensitivity,
)

Decorator = Callable[[Callable], Callable]


class Checked(click.ParamType):
    """Text that `parse` accepts. It stays text, as the library takes it."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self.parse = parse

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            self.parse(value)
        except UsageError as error:
            self.fail(str(error), param, ctx)
        return value


class Number(click.FloatRange):
    """A finite number."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number", param, ctx)


def quantity(kind: str, *, zero: bool = False) -> Checked:
    return Checked(kind.split()[0], lambda text: units.quantity(text, kind, zero=zero))


TIME = Checked("interval", units.time_span)
BANDWIDTH = Checked("bandwidth", units.frequency_span)
COUNT = click.IntRange(1)


def _assignments(option: click.Parameter, values: tuple[str, ...]) -> list[list[str]]:
    if not all("=" in value for value in values):
        raise click.BadParameter(f"write it as {option.metavar}")
    return [value.split("=", 1) for value in values]


def _field_skies(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> dict[str, str]:
    """A field may have several models. Its key is then lengthened, as from `0` to `0,0`, which selects the same."""
    skies: dict[str, str] = {}
    for fields_text, name in _assignments(option, values):
        key = fields_text
        while key in skies:
            key = f"{key or '*'},{fields_text or '*'}"
        skies[key] = name
    return skies


def _antenna_beams(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> dict[str, str]:
    beams: dict[str, str] = {}
    for pattern, beam in _assignments(option, values):
        if beams.setdefault(pattern, beam) != beam:
            raise click.BadParameter(f"'{pattern}' is given two beams: keep one")
    return beams


def _option(*names: str, **settings: Any) -> tuple[tuple[str, ...], dict[str, Any]]:
    return names, settings


# By the name of the dataclass field, whose default is the option's.
_OPTIONS = {
    "field": _option("--field", help="Fields by name or number, such as 0,3C*."),
    "spw": _option("--spw", help="Spectral windows and channels, such as 0~3:5~60."),
    "scan": _option("--scan", help="Scans, such as 1,4~7."),
    "timerange": _option("--timerange", help="Times in UTC, such as 2024/03/01/10:00~11:30."),
    "uvrange": _option("--uvrange", help="Baseline lengths, such as '>100m' or 0~5klambda."),
    "antenna": _option("--antenna", help="Antennas or baselines, such as 'ea01&ea02' or '!ea07'."),
    "sky": _option(
        "--sky",
        multiple=True,
        metavar="FILE",
        help="A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.",
    ),
    "field_skies": _option(
        "--field-skies",
        multiple=True,
        metavar="FIELD=FILE",
        callback=_field_skies,
        help="A sky model for some fields only, besides --sky or in its place. Repeatable.",
    ),
    "skip_bad_rows": _option("--skip-bad-rows", is_flag=True, help="Leave out a sky model's malformed rows, and warn."),
    "parang": _option(
        "--parang", is_flag=True, help="The data are not corrected for parallactic angle: turn Q and U too."
    ),
    "refine": _option("--refine", metavar="LIST", help=registry.refine_help()),
    "smooth": _option("--smooth", is_flag=True, help="Tie the intervals together in time, as far as the data allow."),
    "refine_sources": _option(
        "--refine-sources", type=click.IntRange(1, 500), help="The most sources for --refine flux."
    ),
    "sky_flux": _option(
        "--sky-flux",
        type=click.Choice(["intrinsic", "apparent"]),
        help="Apparent fluxes are divided by the mean power beam. [default: apparent for an imager's model without "
        "beam correction, else intrinsic]",
    ),
    "beam": _option(
        "--beam",
        help="auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], "
        "zernike:FILE, fits:PATTERN or optics:FILE.",
    ),
    "antenna_beams": _option(
        "--antenna-beams",
        multiple=True,
        metavar="PATTERN=BEAM",
        callback=_antenna_beams,
        help="Another beam for the antennas whose names match. Repeatable.",
    ),
    "squint": _option(
        "--squint", metavar="XEL,EL", help="The R or X beam's centre in arcsec at 1 GHz, or none. [default: the beam's]"
    ),
    "pointing_centre": _option(
        "--pointing-centre", metavar="RA,DEC", help="Where the dishes pointed. [default: the field's DELAY_DIR]"
    ),
    "smearing": _option(
        "--smearing/--no-smearing",
        help="Model time and bandwidth smearing. [default: unless the sky model holds it already]",
    ),
    "engine": _option(
        "--engine",
        type=click.Choice(["auto", "direct", "aproject"]),
        help="How to predict: by direct sums, by A-projection, or by whichever is faster.",
    ),
    "accuracy": _option(
        "--accuracy", type=Number(1e-5, 1e-3), help="The fast engines' rms error, relative to the exact sum."
    ),
    "threads": _option("--threads", type=COUNT, help="The most cores to use. [default: all]"),
    "memory": _option(
        "--memory", type=quantity("size"), help="The memory to stay within. [default: most of the machine's]"
    ),
    "lock_timeout": _option(
        "--lock-timeout", type=quantity("duration", zero=True), help="How long to wait for another writer."
    ),
    "scheduler": _option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."),
    "gain_type": _option("--gain-type", type=click.Choice(["diagonal", "phase", "full"]), help="The kind of gain."),
    "solint": _option("--solint", type=TIME, help="Solution interval: a duration, int, scan (or inf) or all."),
    "solbw": _option("--solbw", type=BANDWIDTH, help="Solution bandwidth: a bandwidth, spw or all."),
    "fit_gains": _option(
        "--fit-gains/--no-fit-gains", help="Solve for direction-independent gains together with the offsets."
    ),
    "gain_solint": _option(
        "--gain-solint", type=TIME, help="How often the antennas' gains are solved. [default: --solint]"
    ),
    "gain_solbw": _option(
        "--gain-solbw", type=BANDWIDTH, help="The bandwidth that shares one gain: a bandwidth, spw or all."
    ),
    "per_pol": _option("--per-pol", is_flag=True, help="One offset for each polarisation, which measures the squint."),
    "tie_antennas": _option("--tie-antennas", is_flag=True, help="One offset for the whole array, for faint fields."),
    "robust": _option("--robust/--no-robust", help="Down-weight outliers."),
    "refant": _option("--refant", help="The phase reference, by name. [default: a central antenna]"),
    "min_snr": _option("--min-snr", type=Number(0), help="Flag gains below this signal-to-noise ratio."),
    "max_error": _option(
        "--max-error",
        type=quantity("angle"),
        help="Flag offsets less certain than this. [default: a tenth of the beam]",
    ),
    "max_flagged": _option(
        "--max-flagged", type=Number(0, 1), help="Exit 3 if a larger fraction of the solutions is flagged."
    ),
    "size": _option("--size", type=click.IntRange(16, 65536), required=True, help="The image's side in pixels."),
    "cell": _option("--cell", type=quantity("angle"), required=True, help="A pixel's side."),
    "weight": _option("--weight", help="natural, uniform, or briggs[:ROBUSTNESS], usually -2 to 2."),
    "rounds": _option("--rounds", type=COUNT, help="The most rounds."),
    "sub_bands": _option("--sub-bands", type=click.IntRange(1, 64), help="The images across the band."),
    "spectral_terms": _option("--spectral-terms", type=click.IntRange(1, 5), help="Taylor terms in the model."),
    "multiscale": _option("--multiscale", is_flag=True, help="Clean with several scales, for extended emission."),
    "gains_only": _option("--gains-only", is_flag=True, help="Leave the pointing alone."),
    "layout": _option("--layout", help="vla-a, vla-b, vla-c, vla-d, meerkat, ska-mid, or a layout file."),
    "antennas": _option("--antennas", type=COUNT, help="Use only this many of the layout's antennas."),
    "direction": _option("--direction", metavar="RA,DEC", help="The field's centre (J2000)."),
    "hour_angle": _option("--hour-angle", type=Number(-12, 12), help="At the middle of the observation, in hours."),
    "duration": _option("--duration", type=quantity("duration"), help="Time on the field, over all scans."),
    "scans": _option("--scans", type=COUNT, help="The number of scans."),
    "scan_gap": _option("--scan-gap", type=quantity("duration", zero=True), help="The pause between scans."),
    "integration": _option("--integration", type=quantity("duration"), help="The length of one integration."),
    "frequency": _option("--frequency", type=quantity("frequency"), help="The middle of the band."),
    "bandwidth": _option("--bandwidth", type=quantity("frequency"), help="Over all spectral windows."),
    "channels": _option("--channels", type=COUNT, help="In each spectral window."),
    "spws": _option("--spws", type=COUNT, help="The number of spectral windows."),
    "correlations": _option("--correlations", type=click.Choice([1, 2, 4]), help="The number of correlations."),
    "sefd": _option(
        "--sefd", type=quantity("flux density", zero=True), help="A dish's system equivalent flux density."
    ),
    "tsys": _option("--tsys", type=Number(0, min_open=True), help="The system temperature in kelvin."),
    "efficiency": _option("--efficiency", type=Number(0, 1, min_open=True), help="The aperture efficiency."),
    "offset": _option("--offset", type=quantity("angle", zero=True), help="The largest fixed offset on each axis."),
    "drift": _option("--drift", type=quantity("angle", zero=True), help="The amplitude of the offsets' drift."),
    "gain_amplitude": _option("--gain-amplitude", type=Number(0, 1), help="The scatter of the gains' amplitudes."),
    "gain_phase": _option("--gain-phase", type=quantity("angle", zero=True), help="The scatter of the gains' phases."),
    "gain_interval": _option("--gain-interval", type=TIME, help="How often the gains change."),
    "terms": _option(
        "--terms", help="Aperture terms: defocus, astigmatism, coma, spherical, width, subreflector, feed."
    ),
    "deformation": _option(
        "--deformation", type=Number(0, 0.5), help="The scatter of each of the --terms, in radians of phase."
    ),
    "width_scatter": _option(
        "--width-scatter", type=Number(0, 0.1), help="The scatter of the beams' widths, as a fraction."
    ),
    "ionosphere": _option(
        "--ionosphere",
        type=Number(0, 10),
        help="Phase gradients between antennas 2 km apart, in rad a degree at 1 GHz.",
    ),
    "closure_errors": _option(
        "--closure-errors", type=Number(0, 0.5), help="The scatter of each baseline's amplitude, and phase in radians."
    ),
    "delays": _option("--delays", type=Number(0, 100), help="The scatter of the delays in ns, drawn with the gains."),
    "bandpass_errors": _option(
        "--bandpass-errors", type=Number(0, 0.3), help="The scatter of each channel's amplitude, and phase in radians."
    ),
    "aperture_errors": _option(
        "--aperture-errors", type=Number(0, 0.1), help="The scatter of each Zernike term of the apertures' fields."
    ),
    "source_errors": _option(
        "--source-errors",
        type=Number(0, 0.3),
        help="Errors of the beams towards the brightest sources, and of their flux.",
    ),
    "polarisation": _option(
        "--polarisation", type=Number(0, 0.3), help="The scatter of the brightest sources' Q / I and U / I, or V / I."
    ),
    "seed": _option("--seed", type=click.IntRange(0), help="The seed of everything random."),
}


def group(
    argument: str, kind: type, *, only: tuple[str, ...] = (), without: tuple[str, ...] = (), changes: bool = False
) -> Decorator:
    """Options for the fields of dataclass `kind` (or `only` some), passed on as `argument`.

    With `changes`, the command gets a dict of just those that the user gave, and the help shows no defaults.
    """
    names = only or tuple(field.name for field in fields(kind) if field.name in _OPTIONS.keys() - set(without))

    def decorate(function: Callable) -> Callable:
        @functools.wraps(function)
        def collect(**options: Any) -> Any:
            source = click.get_current_context().get_parameter_source
            values = {name: options.pop(name) for name in names}
            given = {name: value for name, value in values.items() if source(name) is not ParameterSource.DEFAULT}
            return function(**options, **{argument: given if changes else kind(**given)})

        for name in reversed(names):
            spellings, settings = _OPTIONS[name]
            default = {} if settings.get("multiple") or settings.get("required") else {"default": getattr(kind(), name)}
            shown = not changes and default.get("default") not in (None, "")
            click.option(*spellings, name, show_default=shown, **default, **settings)(collect)
        return collect

    return decorate


selection = group("selection", Selection)
model = group("model", Model)
resources = group("resources", Resources, only=("threads", "memory", "lock_timeout"))
cluster = group("resources", Resources)
threads = group("resources", Resources, only=("threads",))
gain_solve = group("solve", GainSolve)
pointing_solve = group("solve", PointingSolve, without=("terms",))
imaging = group("imaging", Imaging)
observation = group("observation", Observation)
errors = group("errors", Errors)
sensitivity = group("sensitivity", Sensitivity)

ms = click.argument("ms")
sets = click.argument("ms", nargs=-1, required=True)
gains = click.option("--gains", multiple=True, metavar="TABLE", help="A table of gains, by name or path. Repeatable.")
pointing = click.option("--pointing", metavar="TABLE", help="A table of offsets, by name or path.")
shape = click.option("--shape", metavar="TABLE", help="A table of aperture terms, by name or path.")
prefix = click.option("--out", required=True, metavar="PREFIX", help="The start of the images' names.")
data_column = click.option("--data-column", metavar="COLUMN", help="The data to read. [default: DATA]")


resume = click.option("--resume", is_flag=True, help="Go on from the finished intervals of a run that was cut short.")


def column(default: str) -> Decorator:
    return click.option("--column", default=default, show_default=True, help="The column to write.")


def table_name(default: str | None, shown: str | bool = True) -> Decorator:
    """`--name` and `--output`."""
    name = click.option("--name", default=default, show_default=shown, help="The subtable to write.")
    output = click.option(
        "--output",
        metavar="PATH",
        help="Write the table here instead, and leave the Measurement Set untouched. For several, a folder.",
    )
    return lambda function: name(output(function))
