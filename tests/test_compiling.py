import importlib.util
import os
import subprocess
import sys

import numba
import numpy as np
from numba.core import caching, event

from regime_stream import compiling

SOURCE = "from regime_stream.compiling import compiled\n@compiled\ndef double(x):\n    return 2 * x\n"
THREE_STATES = """
import numpy as np
from regime_stream import Model, RegimeFilter

model = Model(generator=[[-3, 2, 1], [4, -9, 5], [1, 6, -7]], drift=[0.2, 0, -0.3], sigma=[0.1, 0.2, 0.4])
live = RegimeFilter(model)
path = live.run(np.linspace(-0.05, 0.05, 200), 1 / 261)
print(path.probabilities.tolist(), live.forecast(1 / 261).quantile(0.01))
"""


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


def test_loading_the_cache_imports_no_compiler(tmp_path):
    (tmp_path / "doubling.py").write_text(SOURCE)
    load(tmp_path / "doubling.py").double(2)
    script = "import sys, doubling; print(doubling.double(2), 'numba.np.linalg' in sys.modules)"
    script = f"import sys; sys.path.append({str(tmp_path)!r}); {script}"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "4 False\n"


def test_arrays_outlive_the_functions_that_borrow_pass_on_or_make_them(tmp_path):
    (tmp_path / "doubling.py").write_text(
        "from regime_stream.compiling import compiled\n"
        "@compiled\ndef first(x):\n    return x[0]\n"
        "@compiled\ndef same(x):\n    return x\n"
        "@compiled\ndef scaled(x):\n    return same(x * first(x))\n"
    )
    module, given = load(tmp_path / "doubling.py"), np.array([2.0, 3.0])
    references = sys.getrefcount(given)
    results = [module.scaled(given) for _ in range(3)]
    assert [result.tolist() for result in results] == [[4, 6]] * 3
    assert not np.shares_memory(*results[:2])
    assert module.first(given) == 2 and sys.getrefcount(given) == references


def test_the_process_that_compiles_gives_the_same_bits_as_one_that_loads_the_cache(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", THREE_STATES], env=environment).split()
        for _ in range(2)
    )
    assert any(tmp_path.rglob("*.nbc")) and len(first) == 601
    assert sum(a != b for a, b in zip(first, second, strict=True)) == 0


def test_a_change_to_an_inlined_file_reaches_the_cached_code(tmp_path, monkeypatch):
    package = tmp_path / "scaling"
    package.mkdir()
    (package / "outer.py").write_text(
        "from regime_stream.compiling import compiled\nfrom scaling import inner\n"
        "@compiled\ndef scale(x):\n    return inner.FACTOR * x\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for factor in (2, 30):
        (package / "inner.py").write_text(f"FACTOR = {factor}")
        os.utime(package / "inner.py", (factor, factor))
        importlib.invalidate_caches()
        assert importlib.import_module("scaling.outer").scale(1) == factor
        for name in ("scaling", "scaling.inner", "scaling.outer"):
            del sys.modules[name]


def test_only_our_own_compiling_is_announced(monkeypatch, caplog):
    announcer = compiling._Announcer()
    with caplog.at_level("INFO"), event.install_listener("numba:compile", announcer):
        for module in ("someone_else", "regime_stream.example"):
            assert not announcer.said
            function = lambda x: x  # noqa: E731
            function.__module__ = module
            monkeypatch.setitem(sys.modules, module, compiling)
            numba.njit(function)(1)
    assert announcer.said
    assert "Compiling for this machine" in caplog.text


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
