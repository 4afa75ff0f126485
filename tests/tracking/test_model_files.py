import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from regime_stream import ModelError
from regime_stream.tracking.model_files import ModelFiles, file_stem, model_path
from tests.tracking.cases import MODEL


@given(st.text(), st.text())
@example("../up", "..%2Fup")
@example("..", "CON")
@example("é" * 200 + "a", "é" * 200 + "b")
def test_a_symbol_stays_in_its_folder_and_keeps_its_own_name(first, second):
    stem = file_stem(first)
    assert model_path("models", first).parts == ("models", f"{stem}.json")
    assert not stem.startswith(".") and len(stem.encode()) <= 200
    assert (stem == file_stem(second)) == (first == second)


def test_a_folder_has_a_model_for_each_symbol(tmp_path):
    (folder := tmp_path / "models").mkdir()
    for path in (
        folder / "^GSPC.json",
        folder / "BTC%2FUSD.json",
        folder / "EUR%3DX.json",
        tmp_path / "up.json",
    ):
        MODEL.save(path)
    source = ModelFiles(folder)
    assert source.get("^GSPC") == source.get("BTC/USD") == source.get("EUR=X") == MODEL
    assert source.get("../up") is source.get("x" * 999) is source.get("a\0") is None
    with pytest.raises(ModelError, match=r"no model for ETH: expected .*ETH\.json"):
        source.require("ETH")


def test_a_replaced_file_is_read_again_and_a_broken_one_is_reported_once(tmp_path):
    path, other = tmp_path / "m.json", MODEL.replace(sigma=0.2)
    MODEL.save(path)
    source = ModelFiles(path)
    MODEL.save(path)
    assert source.refresh(print) == []
    other.save(path)
    assert source.refresh(print) == [other]
    path.write_text("{")
    assert [refusal.cause for refusal in source.refresh(print)] == ["bad_model"]
    assert source.refresh(print) == []
    assert source.get("any") == other
