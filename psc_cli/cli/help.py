"""How `--help` is laid out: the usual use first, and then commands and options in groups."""

import click

# Each heading with its options, by the name of their parameter. A command's other options come first, as its own.
SECTIONS = {
    "What to solve for": "solint refine smooth terms solbw per_pol tie_antennas gain_type refine_sources refined_sky",
    "Gains": "gain_solint gain_solbw fit_gains refant",
    "Solutions to apply": "pointing shape gains solutions interpolation max_gap from_field",
    "The image": "size cell weight sub_bands spectral_terms multiscale",
    "The observation": "telescope layout antennas direction hour_angle duration scans scan_gap integration bandwidth "
    "channels spws correlations sefd tsys efficiency",
    "Errors to inject": "offset drift gain_amplitude gain_phase gain_interval deformation width_scatter ionosphere "
    "closure_errors delays bandpass_errors aperture_errors source_errors polarisation seed",
    "Sky model": "sky sky_flux field_skies model_column smearing parang skip_bad_rows engine accuracy",
    "Beam": "beam squint antenna_beams pointing_centre",
    "Flagging and the quality gate": "robust min_snr max_error max_flagged",
    "Data selection, in CASA's syntax": "data_column field spw scan timerange uvrange antenna",
    "Running": "threads memory lock_timeout scheduler resume follow idle_timeout",
    "Output and settings": "name output as_json summary quiet verbose config help",
}
COMMANDS = {
    "Calibrate": "solve-pointing apply solve-di solve-shape selfcal",
    "Look at the result": "report export image inspect pointing-model",
    "Plan and simulate": "budget predict simulate demo",
}
_OWN = "Options"
_NEEDED = "Required"


def _write_example(formatter: click.HelpFormatter, example: str) -> None:
    with formatter.section("Example"):
        for line in example.splitlines():
            formatter.write(f"{'':{formatter.current_indent}}{line}\n")


class Subcommand(click.Command):
    """`needs` names the options that it cannot run without, where Click itself does not insist on them.

    `headings` puts some options elsewhere than `SECTIONS` does.
    """

    example: str
    needs: tuple[str, ...] = ()
    headings: dict[str, str]

    def heading(self, option: click.Parameter) -> str:
        if option.required or option.name in self.needs:
            return _NEEDED
        usual = next((heading for heading, names in SECTIONS.items() if option.name in names.split()), _OWN)
        return self.headings.get(str(option.name), usual)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_example(formatter, self.example)
        options = [parameter for parameter in self.get_params(ctx) if isinstance(parameter, click.Option)]
        for heading in _NEEDED, _OWN, *SECTIONS:
            order = SECTIONS.get(heading, "").split()
            listed = [option for option in options if self.heading(option) == heading]
            places = {name: place for place, name in enumerate(order)}
            listed.sort(key=lambda option: places.get(str(option.name), len(places)))
            if rows := [row for option in listed if (row := option.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(rows)


class Program(click.Group):
    """Lists each command with the whole of its summary."""

    example: str

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_example(formatter, self.example)
        width = max(map(len, self.commands))
        for heading, names in COMMANDS.items():
            summaries = [(name.ljust(width), self.commands[name].get_short_help_str(200)) for name in names.split()]
            with formatter.section(heading):
                formatter.write_dl(summaries)
        click.Command.format_options(self, ctx, formatter)
