import pytest


def predict(psc, ms, tmp_path, text, encoding="utf-8"):
    (tmp_path / "psc.toml").write_bytes(text.encode(encoding))
    return psc("predict", ms, "--config", tmp_path / "psc.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_config_saved_another_way_reads_the_same(psc, ms, tmp_path, encoding):
    text = 'SKY\t= "point:2"\r\n\r\n[Predict]\r\nBeam = "Airy"\r\nSky_Flux = "Apparent"\r\ncolumn = "MINE"\r\n'
    done = predict(psc, ms, tmp_path, text, encoding)
    assert done.code == 0 and "MINE" in done.out


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('beam = "airy"\nBEAM = "none"', "set twice"),
        ("smearing = False", "lower case"),
        ('sky = "point";', "semicolon"),
        ('sky = "point"\nbeam = ""', "beam"),
    ],
)
def test_an_unclear_config_is_refused_by_cause(psc, ms, tmp_path, text, cause):
    done = predict(psc, ms, tmp_path, text)
    assert done.code in (1, 2) and cause in done.err and "unexpected" not in done.err
