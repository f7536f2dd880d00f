import numpy as np
import pytest

from psc_cli.errors import PscError, UsageError
from psc_cli.jobs.predict import predict
from psc_cli.ms.dataset import open_set
from psc_cli.options import Model, Selection
from tests import builders
from tests.reference import C, column, put

POINT = Model(sky=("point",), beam="none")


@pytest.fixture
def ms(tmp_path):
    path = builders.empty_set(tmp_path / "a.ms", scans=2, spws=2, scan_gap="100s")
    times = column(path, "TIME")
    put(path, "TIME", times - times[0] + 60370 * 86400 + 36000)  # from 10:00:00 on 2024-03-01
    return path


class Samples:
    def __init__(self, ms):
        names = "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "SCAN_NUMBER", "TIME"
        self.p, self.q, self.spw, self.scan, time = (column(ms, name)[:, None] for name in names)
        self.elapsed, self.channel = time - time[0], np.arange(4)
        self.hertz = column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[self.spw[:, 0]]
        self.metres = np.hypot(*column(ms, "UVW").T[:2])[:, None]


@pytest.mark.parametrize(
    ("selection", "rule"),
    [
        (Selection(field="tar*", scan=">1"), lambda s: s.scan == 2),
        (Selection(spw="0:1~2,1:0;3"), lambda s: np.isin(s.channel, [1, 2]) == (s.spw == 0)),
        (Selection(spw="*:0~3^2"), lambda s: s.channel % 2 == 0),
        (Selection(spw="*:1450~1520MHz"), lambda s: (s.hertz > 1.45e9) & (s.hertz < 1.52e9)),
        (Selection(antenna="ea04"), lambda s: (s.p == 1) | (s.q == 1)),
        (Selection(antenna="ea01,ea04&ea07;5&6"), lambda s: ((s.p < 2) & (s.q == 2)) | ((s.p == 5) & (s.q == 6))),
        (Selection(antenna="0~3&"), lambda s: s.q <= 3),
        (Selection(antenna="!ea0*"), lambda s: s.p > 2),
        (Selection(timerange="10:00:05~10:02:05"), lambda s: (s.elapsed > 5) & (s.elapsed < 125)),
        (Selection(timerange=">2024/03/01/10:01"), lambda s: s.elapsed > 60),
        (Selection(timerange="2024-03-01T10:00:00+0:0:15"), lambda s: s.elapsed < 15),
        (Selection(uvrange="100m~0.4km"), lambda s: (s.metres > 100) & (s.metres < 400)),
        (Selection(uvrange=">2klambda"), lambda s: s.metres * s.hertz.mean(axis=1, keepdims=True) / C > 2000),
    ],
)
def test_exactly_the_selected_samples_are_written(ms, selection, rule):
    predict(ms, POINT, selection=selection)
    written = column(ms, "MODEL_DATA")[..., 0] != 0
    assert 0 < written.mean() < 1
    np.testing.assert_array_equal(written, np.broadcast_to(rule(Samples(ms)), written.shape))


@pytest.mark.parametrize(
    ("selection", "error", "words"),
    [
        (Selection(field="3C286"), PscError, "choose from target"),
        (Selection(spw="0:9"), PscError, "0:0~3"),
        (Selection(scan="7"), PscError, "matches no data"),
        (Selection(scan="3~1"), UsageError, "--scan"),
        (Selection(timerange="noon"), UsageError, "--timerange"),
        (Selection(uvrange="5parsec"), UsageError, "--uvrange"),
        (Selection(antenna="ea99"), PscError, "no antenna 'ea99'"),
    ],
)
def test_bad_selections_name_the_cause(ms, selection, error, words):
    with pytest.raises(error, match=words), open_set(ms, selection):
        pass
