import json

import pytest

SOLVE = "solve-pointing MS MODEL"


@pytest.mark.warns("no effect", "or --fit-gains")
@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            f"{SOLVE} --no-fit-gains --gain-solint int --max-flagged 1",
            "--gain-solint has no effect with --no-fit-gains",
        ),
        (f"{SOLVE} --refine-sources 5", "--refine-sources has no effect without --refine flux"),
        (f"{SOLVE} --idle-timeout 1min", "--idle-timeout has no effect without --follow"),
        (f"{SOLVE} --refine delays --gain-solbw 50MHz", "--refine delays has no effect"),
        ("solve-di MS --beam vla", "--beam has no effect in a solve against a model column"),
        ("apply MS --undo-flags --mode residual --beam vla", "--mode and --beam have no effect with --undo-flags"),
        ("apply MS --beam vla", "no effect where only gains are divided out"),
        ("simulate NEW --duration 10s --channels 1 --deformation 0.1", "--deformation has no effect without --terms"),
    ],
)
def test_an_option_without_effect_is_warned_of(ms, rng, observed, psc, line, words):
    assert psc("predict", ms, *observed.model).code == psc("solve-di", ms, *observed.model).code == 0
    meanings = {"MS": [ms], "MODEL": observed.model, "NEW": [ms.with_name("new.ms")]}
    done = psc(*(part for word in line.split() for part in meanings.get(word, [word])), "--json")
    assert any(words in warning for warning in json.loads(done.out)["warnings"])


def test_a_config_file_may_set_what_a_command_does_not_use(observed, psc, tmp_path):
    (tmp_path / "a.toml").write_text("refine-sources = 5")
    done = psc("solve-pointing", observed.ms, *observed.model, "--config", tmp_path / "a.toml", "--json")
    assert json.loads(done.out)["warnings"] == []
