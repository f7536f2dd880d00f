import re

import pytest

from psc_cli.cli.help import COMMANDS, SECTIONS
from psc_cli.cli.main import psc as root


def sections(text):
    return dict(re.findall(r"^(\S[^\n]*):\n((?: .*\n)+)", text, re.MULTILINE))


@pytest.mark.parametrize("columns", ["60", "200"])
def test_every_command_is_listed_with_its_whole_summary(psc, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", columns)
    assert sorted(" ".join(COMMANDS.values()).split()) == sorted(root.commands)
    words = " ".join(psc("--help").out.split())
    for name, command in root.commands.items():
        assert f"{name} {command.help.splitlines()[0]}" in words


@pytest.mark.parametrize("name", sorted(root.commands))
def test_options_come_once_each_in_small_groups_after_the_example(psc, name):
    text = psc(name, "--help").out
    listed = {
        title: re.findall(r"^  (?:-\w, )?(--[\w-]+)", body, re.MULTILINE) for title, body in sections(text).items()
    }
    assert next(iter(listed)) == "Example" and max(map(len, listed.values())) <= 16
    expected = [max(own.opts, key=len) for own in root.commands[name].params if own.param_type_name == "option"]
    assert sorted(option for own in listed.values() for option in own) == sorted([*expected, "--help"])


def test_what_is_required_comes_first(psc):
    for name, options in ("solve-pointing", ["--sky"]), ("solve-shape", ["--sky", "--terms"]), ("predict", ["--sky"]):
        found = sections(psc(name, "--help").out)
        assert list(found)[1] == "Required" and re.findall(r"^  (--\S+)", found["Required"], re.MULTILINE) == options
    assert "--refine all --smooth" in sections(psc("solve-pointing", "--help").out)["Example"]


def test_the_headings_name_only_options_that_exist():
    names = {own.name for command in root.commands.values() for own in command.params}
    assert set(" ".join(SECTIONS.values()).split()) - names == {"help"}
