"""`--config`: options from a TOML file."""

from difflib import get_close_matches
from pathlib import Path
from typing import Any

import click

from psc_cli.errors import UsageError
from psc_cli.running import bundled


def load_config(context: click.Context, _: click.Parameter, name: str | None) -> None:
    """Make a file's settings the command's defaults, so that the command line still wins."""
    if name is None:
        return
    path = bundled.find(name)
    root = context.find_root().command
    commands = root.commands if isinstance(root, click.Group) else {}
    keys = {command: _keys(commands[command]) for command in commands}
    every = {key: None for command_options in keys.values() for key in command_options}
    content = _normal(path, bundled.read_toml(path))
    sections = {key: content.pop(key) for key in commands if isinstance(content.get(key), dict)}
    sections = {command: _normal(path, section) for command, section in sections.items()}
    _check(path, "", content, [*every, *commands])
    for command, settings in sections.items():
        _check(path, f" under [{command}]", settings, list(keys[command]))
    options = keys[str(context.command.name)]
    settings = {key: value for key, value in content.items() if key in options} | sections.get(
        str(context.command.name), {}
    )
    context.default_map = {
        str(options[key][0].name): _value(path, key, value, *options[key]) for key, value in settings.items()
    }


def _normal(path: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings under the spelling that the command line has."""
    normal = {}
    for key, value in settings.items():
        if (spelling := key.lower().replace("_", "-")) in normal:
            raise UsageError(f"{path}: '{spelling}' is set twice, in different spellings; remove one")
        normal[spelling] = value
    return normal


def _keys(command: click.Command) -> dict[str, tuple[click.Option, bool]]:
    """Each spelling of each option, with whether it is the negative one."""
    return {
        spelling[2:]: (option, spelling in option.secondary_opts)
        for option in command.params
        if isinstance(option, click.Option) and option.name != "config"
        for spelling in (*option.opts, *option.secondary_opts)
        if spelling.startswith("--")
    }


def _check(path: Path, where: str, settings: dict[str, Any], known: list[str]) -> None:
    for key in settings:
        if key not in known:
            close = get_close_matches(key, known, 1)
            advice = f"did you mean '{close[0]}'?" if close else "--help lists the options"
            raise UsageError(f"{path}: unknown key '{key}'{where}; {advice}")


def _value(path: Path, key: str, value: Any, option: click.Option, negative: bool) -> Any:
    if option.is_flag:
        if not isinstance(value, bool):
            raise UsageError(f"{path}: '{key}' must be true or false")
        return value != negative
    if isinstance(value, dict) and option.multiple:
        lists = {pattern: entry if isinstance(entry, list) else [entry] for pattern, entry in value.items()}
        return [f"{pattern}={choice}" for pattern, choices in lists.items() for choice in choices]
    if isinstance(value, bool | dict):
        raise UsageError(f"{path}: '{key}' takes a value as on the command line, not {value}")
    words = [str(item) for item in (value if isinstance(value, list) else [value])]
    if isinstance(option.type, click.Choice):
        choices = {str(choice).lower(): str(choice) for choice in option.type.choices}
        words = [choices.get(word.strip().lower(), word) for word in words]
    return words if option.multiple else ",".join(words)
