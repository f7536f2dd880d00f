"""Writes psc_cli/cli/stimela.yml, a Stimela cab for each command, from the commands' own definitions."""

from pathlib import Path

import click
import yaml

from psc_cli.cli import main

PATH = Path(main.__file__).with_name("stimela.yml")
HEADING = "# Stimela cabs for psc. scripts/write_cabs.py generates this file: do not edit it.\n"
READ_ONLY = "budget", "image", "report"
# Stimela passes an output on, and follows an input's age, only if its type is exactly one of its own for paths, or a
# list of one. Its URI is a path that may be a file or a folder.
OUTPUTS = {"summary": "File", "refined_sky": "File", "plot": "File", "report": "File", "output": "Directory"}
OTHER_OUTPUTS = {("export", "output"): "URI", ("report", "output"): "File", ("pointing-model", "output"): "File"}
# Each of these may also be something that is no path, such as a subtable's name or a pattern.
INPUTS = {"sky", "gains", "pointing", "shape", "table", "layout", "config", "in_use"}


def argument(command: click.Command, given: click.Argument) -> dict:
    schema = {"dtype": "str", "required": given.required, "policies": {"positional_head": True}}
    if command.name == "simulate":
        return schema | {"dtype": "MS", "info": "The Measurement Set to write."}
    if given.name == "inputs":
        schema["policies"]["repeat"] = "list"
        return schema | {"dtype": "List[URI]", "info": "Measurement Sets, solution tables or CSV files."}
    if given.name != "ms":
        return schema
    schema |= {"dtype": "MS", "writable": command.name not in READ_ONLY, "info": "The Measurement Set."}
    if given.nargs == -1:
        schema |= {"dtype": "List[MS]", "info": "The Measurement Set, or several."}
        schema["policies"]["repeat"] = "list"
    return schema


def path_schema(command: click.Command, given: click.Option) -> dict:
    """What makes an option a path to Stimela; nothing for any other option."""
    if given.name in OUTPUTS:
        return {"dtype": OTHER_OUTPUTS.get((command.name, given.name), OUTPUTS[given.name])}
    if given.name in INPUTS:
        return {"dtype": "List[URI]" if given.multiple else "URI", "must_exist": False}
    return {}


def option(given: click.Option, context: click.Context) -> dict:
    """Defaults stay psc's own, so that a config file can still set them."""
    kinds = {click.types.IntParamType: "int", click.types.FloatParamType: "float", click.types.BoolParamType: "bool"}
    dtype = next((name for kind, name in kinds.items() if isinstance(given.type, kind)), "str")
    schema = {"dtype": dtype, "info": given.help}
    if given.show_default and not given.is_flag:
        default = given.show_default if isinstance(given.show_default, str) else given.get_default(context)
        schema["info"] += f" [default: {default}]"
    if given.required:
        schema["required"] = True
    if isinstance(given.type, click.Choice):
        schema |= {"dtype": type(given.type.choices[0]).__name__, "choices": list(given.type.choices)}
    if given.multiple:
        schema |= {"dtype": "Union[str, List[str]]", "policies": {"repeat": "repeat"}}
    if given.secondary_opts:  # Stimela then passes `--x --no-x`, and the last one counts
        schema["policies"] = {"explicit_false": given.secondary_opts[0]}
    return schema | path_schema(context.command, given)


def cab(command: click.Command) -> dict:
    made = {"command": f"psc {command.name}", "info": command.get_short_help_str(200), "inputs": {}, "outputs": {}}
    for given in command.params:
        if isinstance(given, click.Argument):
            made["outputs" if command.name == "simulate" else "inputs"][given.name] = argument(command, given)
        else:
            name = max(given.opts, key=len).removeprefix("--")
            schema = option(given, click.Context(command))
            if name == "json":  # Stimela's validation has an attribute of that name
                schema["nom_de_guerre"] = name
                name = "as-json"
            made["outputs" if given.name in OUTPUTS else "inputs"][name] = schema
    return made


def text() -> str:
    cabs = {f"psc.{name}": cab(command) for name, command in main.psc.commands.items()}
    return HEADING + yaml.safe_dump({"cabs": cabs}, sort_keys=False, default_flow_style=None, width=1000)


if __name__ == "__main__":
    PATH.write_text(text())
