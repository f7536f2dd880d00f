import json
import os
import pty
import subprocess
import sys
import termios

import pytest

from psc_cli.cli.main import psc as root
from psc_cli.running import bundled
from tests import builders


@pytest.mark.parametrize("name", sorted(root.commands))
def test_every_command_has_the_common_options_and_an_example(psc, name):
    done = psc(name, "--help")
    assert done.code == 0
    for words in "--config", "--json", "--summary", "--threads", f"psc {name}", "Example:":
        assert words in done.out


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "psc_cli", "--help"], capture_output=True, text=True
    )
    assert "solve-pointing" in done.stdout
    assert not {"numba", "astropy", "numpy", "casacore"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


def test_solve_export_and_apply(psc, observed, tmp_path):
    solved = psc("solve-pointing", observed.ms, *observed.model, "--json", "--summary", tmp_path / "done.json")
    assert json.loads(solved.out) == json.loads((tmp_path / "done.json").read_text())
    assert json.loads(solved.out)["antennas"][0]["mean"] == pytest.approx(observed.offsets[0], abs=3)
    assert "chi-square" in psc("solve-pointing", observed.ms, *observed.model).out
    assert psc("export", observed.ms).out.startswith(
        "time_mjd_s,interval_s,field,freq_hz,antenna,hand,xel_arcsec,el_arcsec,xel_err_arcsec,el_err_arcsec,flagged"
    )
    assert psc("export", observed.ms, "--part", "gains").out.startswith(
        "time_mjd_s,interval_s,field,freq_hz,antenna,hand,amplitude,phase_deg,snr,flagged"
    )
    assert len(json.loads(psc("export", observed.ms, "--to", "json").out)["solutions"]) == 9
    quiet = psc("apply", observed.ms, "-q")
    assert (quiet.code, quiet.out, quiet.err) == (0, "", "")
    assert "CORRECTED_DATA" in psc("solve-di", observed.ms, *observed.model).err
    assert "Fisher bound" in psc("budget", observed.ms, *observed.model).out


@pytest.mark.warns("times the noise, so errors in the models")
@pytest.mark.parametrize(
    ("extra", "code", "words"),
    [
        (["--solint", "5"], 2, "unit"),
        (["--squint", "left"], 2, "XEL,EL"),
        (["--beam", "none"], 2, "choose a beam"),
        (["--solint", "10s", "--gain-solint", "scan"], 2, "longer"),
        (["--sky", "absent.txt"], 1, "absent.txt does not exist"),
        (["--data-column", "NOPE"], 1, "it has DATA"),
        (["--gains", "NOPE"], 1, "no table NOPE"),
        (["--refant", "ea99"], 1, "ea01"),
        (["--max-error", "1mas"], 3, "--max-flagged"),
    ],
)
def test_failures_have_their_exit_code_and_leave_no_summary(psc, observed, tmp_path, extra, code, words):
    done = psc("solve-pointing", observed.ms, *observed.model, "--summary", tmp_path / "done.json", *extra)
    assert (done.code, done.out) == (code, "")
    assert words in done.err
    assert not (tmp_path / "done.json").exists()


def test_the_command_line_beats_the_section_which_beats_the_top_level(psc, observed, tmp_path):
    config = tmp_path / "run.toml"
    config.write_text(
        f'sky = "{observed.sky.path}"\nno_smearing = true\nsolint = "int"\ncolumn = "OTHER"\nsquint = [0, 0]\n'
        '[antenna-beams]\n"ea*" = "airy"\n[solve-pointing]\nsolint = "20s"\n'
    )

    def intervals(*arguments):
        return json.loads(psc(*arguments, observed.ms, "--config", config, "--json").out)["intervals"]

    assert [intervals("solve-di"), intervals("solve-pointing"), intervals("solve-pointing", "--solint", "all")] == [
        4,
        2,
        1,
    ]
    assert abs(builders.offsets(observed.ms)[0] - observed.offsets).max() < 4


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("solnit = '1s'", "did you mean 'solint'"),
        ("[apply]\nsolint = '1s'", "under [apply]"),
        ("[aply]", "'apply'"),
        ("robust = 1", "true or false"),
    ],
)
def test_a_bad_config_is_explained(psc, ms, tmp_path, text, words):
    (tmp_path / "run.toml").write_text(text)
    done = psc("solve-di", ms, "--config", tmp_path / "run.toml")
    assert done.code == 2
    assert words in done.err


@pytest.mark.parametrize("name", ["paper", "vla", "meerkat"])
def test_the_bundled_simulations_solve(psc, tmp_path, name):
    assert (bundled.CONFIGS / f"{name}.toml").is_file()
    assert psc("simulate", tmp_path / "a.ms", "--config", name, "--antennas", 12, "--duration", "4min").code == 0
    done = psc("solve-pointing", tmp_path / "a.ms", "--config", name, "--sky", tmp_path / "a-sky.txt", "--json")
    assert json.loads(done.out)["chi2_after"] == pytest.approx(1, abs=0.03)


def test_progress_shows_on_a_terminal_only(observed):
    line = [sys.executable, "-m", "psc_cli", "predict", observed.ms, *observed.model]
    assert subprocess.run(line, capture_output=True, check=True).stderr == b""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run(line, stdout=subprocess.DEVNULL, stderr=theirs, check=True)
    os.set_blocking(ours, False)
    assert b"predict:   0%" in os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
