import pytest

from abslope import InputError
from abslope.study.presets import make_plan
from abslope.study.published import read_published
from abslope.study.settings import Setting
from abslope.study.summary import MeanWithError, SettingSummary, overall
from support import data_file

HEADER = "method,n,p,missing,rho,signal,k,power,fdr,fdr_se,beta_error\n"
ROW = "saem,1000,100,0.1,0.5,3,10,0.97,0.05,0.004,1.025\n"
CRITERIA = {
    "power": MeanWithError(0.97),
    "fdr": MeanWithError(0.05, 0.004),
    "beta_error": MeanWithError(1.025),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "theirs.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_published(tmp_path / "theirs.csv")

    return read


@pytest.mark.parametrize(
    "content",
    [
        HEADER + ROW,
        (HEADER + ROW).replace("\n", "\r\n").encode("utf-16"),
        "Résultats\n\n".encode("cp1252") + (HEADER + ROW).replace(",", ";").replace(".", ",").encode(),
        (HEADER + ROW).upper() + ",,,,,,,,,,\n",
        HEADER + ROW.replace("1000", '"1,000"').replace("0.1,", "10%,").replace(",10,", ",10.0,"),
        "note," + HEADER.replace("\n", ",prediction_error\n") + "x," + ROW.replace("\n", ",NA\n"),
    ],
)
def test_the_same_figures_however_the_table_was_saved(read, content):
    assert read(content) == [SettingSummary("saem", Setting(n=1000), None, CRITERIA, published=True)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no table"),
        (HEADER, "has no rows"),
        (HEADER.replace("signal", "singal") + ROW, 'no column is named "signal".*"singal"'),
        ("method,n,p,missing,rho,signal,k\nsaem,100,100,0.1,0,1,5\n", "needs one of power, fdr"),
        (HEADER.replace("power", "fdr") + ROW, "columns 8 .* and 9 .* the same"),
        (HEADER + ROW + ROW, "rows 2 and 3 are for the same"),
        (HEADER + ROW.replace("0.97", "high"), 'row 2: power must be a number, not "high"'),
        (HEADER + ROW.replace("0.97", "97"), "row 2: power must be from 0 to 1"),
        (HEADER + ROW.replace("0.05", "<0.05"), "row 2: fdr must be a number"),
        (HEADER + ROW.replace("1.025", "1e999"), "row 2: beta_error must be a number"),
        (HEADER + ROW.replace(",10,", ",10.5,"), "row 2: k must be a whole number"),
        (HEADER + ROW.replace("0.5,", ","), 'row 2: the column "rho" has no value'),
        (HEADER + ROW.replace("0.97", "0,97"), "row 2: the row has 12 cells"),
        ("mechanism," + HEADER + "mnar," + ROW, "row 2: mechanism must be mcar or mar"),
        (HEADER + "".join(f"m{number}{ROW}" for number in range(21)), "limit of 20 methods"),
    ],
)
def test_a_bad_table_is_refused_with_its_name_and_the_place(read, content, message):
    with pytest.raises(InputError, match=f"theirs.csv: .*{message}"):
        read(content)


def test_an_encoding_that_had_to_be_assumed_is_announced(tmp_path):
    (tmp_path / "theirs.csv").write_bytes((HEADER + ROW.replace("saem", "Méthode")).encode("cp1252"))
    notices = []
    assert read_published(tmp_path / "theirs.csv", notices.append)[0].method == "Méthode"
    assert "Windows-1252" in notices[0]


def test_the_presets_are_the_authors_settings_and_their_known_means_come_out():
    published = read_published(data_file("published.csv"))
    for preset, method in (("scenario1", "saem"), ("scenario2", "slobe")):
        assert set(make_plan(preset).settings) == {row.setting for row in published if row.method == method}
    small, large = overall(published, q=0.1)
    assert (small.settings, large.settings, small.above_q + large.above_q) == (144, 80, 97)
    assert [round(small.criteria[name].mean, 3) for name in ("power", "fdr")] == [0.462, 0.182]
