"""Stimela itself turns each cab's parameters into a command line, which psc then parses."""

import logging
import runpy
from pathlib import Path

import click
import pytest

from psc_cli.cli import main
from psc_cli.cli.options import Checked

ROOT = Path(__file__).parents[2]
TEXTS = {
    "duration": "3min",
    "interval": "3min",
    "angle": "3arcsec",
    "bandwidth": "3MHz",
    "frequency": "3MHz",
    "flux": "3Jy",
    "size": "3GB",
    "length": "3m",
}


def test_the_cabs_are_those_of_the_commands():
    script = runpy.run_path(str(ROOT / "scripts/write_cabs.py"))
    assert script["PATH"].read_text() == script["text"](), "run scripts/write_cabs.py"


@pytest.fixture(scope="module")
def cabs():
    pytest.importorskip("stimela")
    import stimela.config
    from omegaconf import OmegaConf
    from stimela.kitchen.cab import Cab, get_cab_schema

    def load(name):
        cab = Cab(**OmegaConf.merge(get_cab_schema(), written[f"psc.{name}"]))
        cab.finalize(config=config, log=logging.getLogger("cabs"))
        return cab

    config = stimela.config.load_config(extra_configs=[], use_sys_config=False)
    written = OmegaConf.load(ROOT / "psc_cli/cli/stimela.yml").cabs
    return load


def example(parameter):
    """A value that is not the default, and what psc should make of it."""
    if isinstance(parameter, click.Argument):
        return "a.ms", ("a.ms",) if parameter.nargs == -1 else "a.ms"
    if parameter.name in ("field_skies", "antenna_beams"):
        return ["0=a", "1=b"], {"0": "a", "1": "b"}
    if parameter.multiple:
        return ["a", "b"], ("a", "b")
    if parameter.name == "summary":
        return "a.json", Path("a.json")
    if parameter.is_flag:
        value = parameter.default is not True and parameter.name != "smearing"
    elif isinstance(parameter.type, click.Choice):
        value = parameter.type.choices[-1]
    elif isinstance(parameter.type, Checked):
        value = TEXTS[parameter.type.name]
    elif isinstance(parameter.type, click.IntRange | click.FloatRange):
        value = parameter.type.max or 3
    else:
        value = "word"
    return value, value


@pytest.mark.parametrize("name", main.psc.commands)
def test_every_option_of_every_cab_arrives(cabs, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command, cab = main.psc.commands[name], cabs(name)
    parameters = [parameter for parameter in command.params if parameter.name != "config"]
    given = {max(parameter.opts, key=len).removeprefix("--"): example(parameter)[0] for parameter in parameters}
    given["as-json"] = given.pop("json")
    line = cab.build_argument_list(cab.prevalidate(given, subst=None))
    parsed = command.make_context(name, line).params
    assert parsed == {parameter.name: example(parameter)[1] for parameter in parameters}


def test_stimela_knows_which_inputs_are_files(cabs):
    cab = cabs("apply")
    for name in "ms", "sky", "gains", "pointing", "config":
        assert cab.inputs[name].is_file_type or cab.inputs[name].is_file_list_type
    given = {"ms": "a.ms", "sky": "point:2Jy", "pointing": "PSC_POINTING", "config": "vla", "field": 0}
    line = cab.build_argument_list(cab.prevalidate(given, subst=None))
    assert " ".join(line) == "a.ms --pointing PSC_POINTING --sky point:2Jy --field 0 --config vla"
