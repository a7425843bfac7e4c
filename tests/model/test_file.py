"""The model file."""

import json
import pickle
import subprocess
import sys
from functools import partial

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abslope import ModelFileError, load_model
from abslope.errors import LaterFormatError
from abslope.files import replacing
from abslope.model.file import encode_document
from abslope.model.model import parse_model
from support import ROOT

RECORDS = [{"Age": 54, "SI": 1.3}, {"Lactate": 9, "RBC": 1}, {}]
FIXTURES = ROOT / "tests" / "fixtures"


def test_a_loaded_model_predicts_exactly_as_the_saved_one(demo_model, demo_model_file):
    for twin in (load_model(demo_model_file), pickle.loads(pickle.dumps(demo_model))):
        assert twin.version == demo_model.version
        assert twin.predict(RECORDS) == demo_model.predict(RECORDS)


@pytest.mark.parametrize("kind", ["1", "1-interactions", "2-linear", "2-flexible", "3-borrowed"])
def test_files_of_every_released_format_give_their_recorded_answers(kind):
    name = f"model-format-{kind}"
    model = load_model(FIXTURES / f"{name}.json")
    recorded = json.loads((FIXTURES / f"{name}.answers.json").read_text())
    assert model.version == recorded["version"]
    answers = msgspec.to_builtins(model.predict(recorded["records"]))
    # The flexible form computes in single precision, which processors round differently.
    close = partial(pytest.approx, rel=1e-3, abs=1e-3) if model.document.flexible else pytest.approx
    for answer, expected in zip(answers, recorded["predictions"], strict=True):
        for key in ("prediction", "mode", "mc_error", "interval", "risk_below"):
            assert answer[key] == close(expected[key])
        for found, variable in zip(answer["variables"], expected["variables"], strict=True):
            assert found == {k: v if isinstance(v, str) else close(v) for k, v in variable.items()}


@given(st.data())
def test_any_changed_byte_is_refused(demo_model, data):
    content = bytearray(demo_model.to_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    content[place] ^= data.draw(st.sampled_from([1, 2, 4, 8, 16, 64, 128]))
    with pytest.raises(ModelFileError):
        parse_model(bytes(content))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_reformatted_copy_is_the_same_model(demo_model, encoding):
    text = json.dumps(json.loads(demo_model.to_bytes()), indent=2, sort_keys=True, ensure_ascii=False)
    assert parse_model(text.replace("\n", "\r\n").encode(encoding)).version == demo_model.version


def test_a_later_format_is_named(demo_model, tmp_path):
    (tmp_path / "later.json").write_text(json.dumps(json.loads(demo_model.to_bytes()) | {"format": 4}))
    with pytest.raises(LaterFormatError, match=r"later\.json.*format 4"):
        load_model(tmp_path / "later.json")


@pytest.mark.parametrize("content", [b"", b"[]", b'{"format": 1}', b"[" * 100_000, pickle.dumps({})])
def test_other_content_is_refused(content):
    with pytest.raises(ModelFileError):
        parse_model(content)


def test_parts_that_do_not_fit_are_refused_despite_a_right_checksum(demo_model):
    document = msgspec.structs.replace(demo_model.document, profiles=())
    with pytest.raises(ModelFileError, match="do not fit"):
        parse_model(encode_document(document))


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(ModelFileError, match=r"absent\.json"):
        load_model(tmp_path / "absent.json")


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "model.json"
    path.write_bytes(b"old")
    with pytest.raises(OSError, match="full"), replacing(path) as stream:
        stream.write(b"new")
        raise OSError(28, "full")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_predicting_loads_no_training_library(demo_model_file):
    code = "import sys, abslope; abslope.load_model(sys.argv[1]).predict([{}]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, demo_model_file], text=True).split()
    assert not {"numba", "sklearn", "scipy", "matplotlib", "fastapi"} & set(loaded)
