"""The command runs outside the checkout, installed in either usual way, or with no compiler.

`JAXPROX_TEST_PREBUILT` names an unpacked wheel that `make` has just compiled from the source
distribution. The installs then take its engine, and otherwise each compiles its own.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PREBUILT = os.environ.get("JAXPROX_TEST_PREBUILT")
SETTINGS = [f"cmake.define.JAXPROX_PREBUILT={PREBUILT}"] if PREBUILT else []

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("users_compiler")]


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options)


def install_and_fit(requirement, folder, settings=(), **variables):
    """Returns what the installed command writes to stderr."""
    run(sys.executable, "-m", "venv", folder / "env")
    options = "--no-compile", *(f"--config-settings={setting}" for setting in settings)
    run(folder / "env/bin/pip", "install", *options, requirement, env=os.environ | variables)
    assert list(folder.glob("env/lib/*/site-packages/jaxprox/py.typed"))
    (folder / "line.txt").write_text("1 1:1\n2 1:2\n3 1:3\n")
    environment = {**os.environ, "PYTHONPATH": "", "XDG_CACHE_HOME": str(folder)}
    command = folder / "env/bin/jaxprox", "fit", "line.txt", "--lam", "1"
    result = run(*command, cwd=folder, env=environment)
    assert f"{25 / 28:.10f}" in result.stdout  # The minimum of 7 (x - 1)^2 / 3 + |x|.
    return result.stderr


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_runs_on_the_native_engine(source, tmp_path):
    if source == "wheel":
        options = (f"-C{setting}" for setting in SETTINGS)
        run(sys.executable, "-m", "build", *options, "--outdir", tmp_path, ROOT)
        requirement = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    assert "engine is absent" not in install_and_fit(requirement, tmp_path, SETTINGS)
    assert list(tmp_path.glob("env/lib/*/site-packages/jaxprox/_engine/libbaseline.so"))


def test_without_a_compiler_the_install_succeeds_and_one_warning_says_what_is_lost(tmp_path):
    warnings = install_and_fit(ROOT, tmp_path, CXX=str(tmp_path / "no-compiler"))
    assert warnings.count("engine is absent: it was not built") == 1
    assert "several times slower" in warnings and "C++17 compiler" in warnings
