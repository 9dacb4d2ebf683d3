"""The command runs outside the checkout, installed in either usual way."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.slow
@pytest.mark.usefixtures("users_compiler")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_runs(source, tmp_path):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
        requirement = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    run(sys.executable, "-m", "venv", tmp_path / "env")
    run(tmp_path / "env/bin/pip", "install", "--no-compile", requirement)
    (tmp_path / "line.txt").write_text("1 1:1\n2 1:2\n3 1:3\n")
    environment = {**os.environ, "PYTHONPATH": "", "XDG_CACHE_HOME": str(tmp_path)}
    command = tmp_path / "env/bin/jaxprox", "fit", "line.txt", "--lam", "1"
    # The minimum of 7 (x - 1)^2 / 3 + |x| is 25 / 28.
    assert f"{25 / 28:.10f}" in run(*command, cwd=tmp_path, env=environment)
    assert list(tmp_path.glob("env/lib/*/site-packages/jaxprox/py.typed"))
