import importlib.util
import sys

from numba.core import caching

SOURCE = "from regime_stream.compiling import compiled\n@compiled\ndef double(x):\n    return 2 * x\n"


def load(path):
    spec = importlib.util.spec_from_file_location("doubling", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_compiled_code_is_cached(tmp_path):
    (tmp_path / "doubling.py").write_text(SOURCE)
    first, second = load(tmp_path / "doubling.py").double, load(tmp_path / "doubling.py").double
    assert first(2) == second(2) == 4
    assert (sum(first.stats.cache_hits.values()), sum(second.stats.cache_hits.values())) == (0, 1)


def test_it_still_runs_where_no_cache_can_be_written(tmp_path, monkeypatch):
    # Permissions don't bind root, but a file where a folder should be stops everyone.
    (tmp_path / "doubling.py").write_text(SOURCE)
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    double = load(tmp_path / "doubling.py").double
    assert double(2) == 4
    assert double.stats.cache_path is None
