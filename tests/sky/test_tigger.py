import numpy as np
import pytest

from psc_cli.errors import PscError
from psc_cli.sky.load import read_parts

FREQUENCIES = np.array([0.9e9, 1.7e9])
RA, DEC, SHAPE = np.radians([187.5, -0.5, 20 / 3600]).tolist()


def value(number):
    return f'<A mdltype=float mdlval="{number}"><A>x:{number}</A> </A> '


def item(kind, *values, name=None):
    return f"<TD mdltype={kind} " + (f'mdlattr="{name}" >' if name else ">") + "".join(values) + "</TD> "


def source(flux="2.0", shape="Gaussian", rm_reference=1.4e9, linear=0.2 + 0.1j):
    terms = f"<A mdltype=list ><A>spi:</A> {value(-0.7)}{value('np.float64(0.3)')}</A>"
    return (
        "<TR mdltype=Source ><TD mdltype=str mdlval=\"'a>b'\"><A>name:a</A> </TD> "
        + item("Position", value(RA), value(DEC), '<A mdltype=float mdlattr="ra_err" mdlval="1e-6"></A>')
        + item("PolarizationWithRM", *map(value, (flux, linear.real, linear.imag, 0.05, 25, rm_reference)))
        + item(shape, *map(value, (SHAPE, SHAPE / 2, np.pi / 6)), name="shape")
        + item("SpectralIndex", terms, value(1.4e9), name="spectrum")
        + "</TR>\n"
    )


def page(*sources):
    return "<HTML><BODY mdltype=SkyModel>\n<TABLE>\n" + "".join(sources) + "</TABLE></BODY></HTML>\n"


def read(tmp_path, text, **settings):
    (tmp_path / "sky").write_text(text)
    return read_parts(tmp_path / "sky", **settings)[0]


def turn(frequency):
    return np.exp(2j * 25 * 299792458**2 * (frequency**-2 - 1.4e9**-2))


@pytest.mark.parametrize(
    "text",
    [
        page(source()),
        page(source(rm_reference=1e9, linear=complex((0.2 + 0.1j) * turn(1e9)))),
        "#format: name ra_h ra_m ra_s dec_d dec_m dec_s i q u v spi spi2 rm emaj_s emin_s pa_d freq0 tags...\n"
        "a 12 30 0 -00 30 0 2 0.2 0.1 0.05 -0.7 0.3 25 20 10 30 1.4e9 dE bright # a note\n",
        "\n# FORMAT: i;RA_D;dec_sign;dec_d;i;pol_frac;pol_pa_rad;v;spi;spi2;rm;emaj_m;emin_s;pa_d;freq0\n"
        f"0;187.5;-;0.5;2;{50 * 0.05**0.5}%;{np.arctan(0.5) / 2};0.05;-0.7;0.3;25;{1 / 3};10;30;1.4e9\n",
    ],
)
def test_one_source_in_each_form(tmp_path, text):
    sky, ratio = read(tmp_path, text), FREQUENCIES / 1.4e9
    scale = ratio ** (-0.7 + 0.3 * np.log(ratio))
    linear = (0.2 + 0.1j) * turn(FREQUENCIES)
    for stokes, expected in enumerate([2, linear.real, linear.imag, 0.05]):
        np.testing.assert_allclose(sky.flux(FREQUENCIES, stokes)[:, 0], expected * scale)
    np.testing.assert_allclose([*sky.ra, *sky.dec, *sky.shape[0]], [RA, DEC, SHAPE, SHAPE / 2, np.pi / 6])


def test_without_a_format_the_columns_are_tiggers_default(tmp_path):
    sky = read(tmp_path, "a 12 30 0 -0 30 0 2 0.1 0 0 -1 9 0 0 0 1e9\nb 12 30 0 -0 30 0 3 0 0 0 -1\n")
    np.testing.assert_allclose(sky.flux(np.array([2e9])), [[1, 1.5]])
    assert sky.shines(2).tolist() == [True, False]


@pytest.mark.warns("; skipped", "malformed row")
def test_expressions_are_never_run(tmp_path):
    text = page(source(), source(flux=f"open('{tmp_path}/ran', 'w').write('1')"))
    with pytest.raises(PscError, match="line 4: I is 'open"):
        read(tmp_path, text)
    assert read(tmp_path, text, skip_bad_rows=True).names.tolist() == ["a>b"]
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (page(source(shape="FITSImage")), "line 3: its shape"),
        (page(source().replace("</TR>", ""), source()), "line 3: .*not closed"),
        (page(source(), source())[:-100], "cut short"),
        ("#format: name ra_d dec_d i spi\na 1 2 3 -0.7\n", "line 2: a spectral index needs"),
        ("#format: name ra_d dec_d i\n3C 286 1 2 3\n", "line 2: it has more cells"),
        ("#format: name ra_d i\na 1 2\n", "line 1: .*dec_d"),
    ],
)
def test_what_cannot_be_predicted_is_refused(tmp_path, text, cause):
    with pytest.raises(PscError, match=cause):
        read(tmp_path, text)
