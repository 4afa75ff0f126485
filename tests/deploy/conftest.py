import shutil
import subprocess
from pathlib import Path

import pytest
import yaml


@pytest.fixture
def deploy(tmp_path):
    """A copy of deploy/, after prepare.sh."""
    original = Path(__file__).parents[2] / "deploy"
    copy = shutil.copytree(original, tmp_path / "deploy", ignore=shutil.ignore_patterns("secrets", "models"))
    subprocess.run([copy / "prepare.sh"], check=True, capture_output=True)
    return copy


@pytest.fixture
def compose(deploy):
    return yaml.safe_load((deploy / "compose.yaml").read_text())
