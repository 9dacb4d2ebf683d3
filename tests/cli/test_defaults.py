"""What the command does to a table when no option says otherwise, and when one is repeated."""

import io
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import linear_model
from sklearn.datasets import dump_svmlight_file
from sklearn.preprocessing import StandardScaler

from jaxprox._cli import output
from jaxprox._cli.arguments import build_parser
from jaxprox._cli.main import run

RANDOM = np.random.default_rng(1)
UNIT = RANDOM.normal(size=(90, 3))
X = UNIT * [1e4, 1e-3, 1] + [5e4, 0, 2000]
NAMES = ["area", "share", "year"]
Y = 100 + UNIT @ [1, 2, 0.05] + 0.3 * RANDOM.normal(size=90)
WEIGHTS = RANDOM.integers(0, 4, 90)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(**columns):
    pd.DataFrame(X, columns=NAMES).assign(**columns).to_csv("data.csv", index=False)


@pytest.fixture
def call(capsys):
    def printed(line, status=0):
        assert run(line.split()) == status
        return capsys.readouterr()

    return printed


@pytest.fixture
def fit(call):
    return lambda line: json.loads(call(f"{line} --json --out coef.txt").out)


def values(result):
    return np.array(list(result["coefficients"].values()))


def scaled_lasso(lam, weights=None):
    """The coefficients and the intercept, in the data's units."""
    scaler = StandardScaler().fit(X, sample_weight=weights)
    peer = linear_model.Lasso(lam, tol=1e-14).fit(scaler.transform(X), Y, weights)
    coef = peer.coef_ / scaler.scale_
    return coef, peer.intercept_ - scaler.mean_ @ coef


def test_a_table_is_standardised_and_every_answer_is_in_its_units(fit, call):
    write(one=7, y=Y, w=WEIGHTS)
    pd.read_csv("data.csv")[:20].to_csv("test.csv", index=False)
    result = fit("fit data.csv --target y --weights w --lam 0.2 --test test.csv")
    coef, intercept = scaled_lasso(0.2, WEIGHTS)
    assert result["loss"] == "least-squares" and coef[2] == 0
    np.testing.assert_allclose(values(result), [*coef, 0], rtol=1e-6)
    np.testing.assert_allclose(np.loadtxt("coef.txt"), [*coef, 0], rtol=1e-6)
    assert result["intercept"] == pytest.approx(intercept)
    predicted = pd.read_csv(io.StringIO(call("predict coef.txt data.csv").out))["prediction"]
    np.testing.assert_allclose(predicted, X @ coef + intercept)
    squares = (X @ coef + intercept - Y)[:20] ** 2
    assert result["test_loss"] == pytest.approx(np.average(squares, weights=WEIGHTS[:20]) / 2)


def test_lambda_max_is_that_of_the_standardised_fit(fit, call):
    write(y=Y)
    largest = float(re.search(r"= (\S+) up", call("fit data.csv --target y --lam 99").err)[1])
    assert not scaled_lasso(1.001 * largest)[0].any() and scaled_lasso(0.999 * largest)[0].any()


def test_a_path_is_drawn_in_the_units_of_the_data(fit, monkeypatch):
    from matplotlib.figure import Figure

    write(y=Y)
    ax = Figure().subplots()
    monkeypatch.setattr(output, "write_plot", lambda _, draw: draw(ax))
    rows = fit("path data.csv --target y --num-lams 4 --plot path.png")["rows"]
    expected = np.array([scaled_lasso(row["lam"])[0] for row in rows])
    drawn = np.transpose([line.get_ydata() for line in ax.lines[1:]])
    np.testing.assert_allclose(drawn, expected[:, expected.any(axis=0)], rtol=1e-5, atol=1e-9)


def test_without_an_intercept_a_constant_column_is_one(fit, call):
    write(one=4, y=Y)
    line = "fit data.csv --target y --lam 0.2 --no-intercept"
    result, (coef, intercept) = fit(f"{line} --drop year"), scaled_lasso(0.2)
    assert "intercept" not in result
    np.testing.assert_allclose(values(result), [*coef[:2], intercept / 4], rtol=1e-4)
    assert "constant column" in call(f"{line} --penalty squared-l2", 2).err


def test_a_libsvm_file_is_standardised_only_on_request(fit):
    dump_svmlight_file(X, Y, "data.svm")
    fit("fit data.svm --lam 0.2 --intercept --standardize")
    np.testing.assert_allclose(np.loadtxt("coef.txt"), scaled_lasso(0.2)[0], rtol=1e-6)


@pytest.mark.parametrize("flags", ["--time t --event e", "--target k --loss multinomial"])
def test_no_choice_of_units_changes_a_fit(fit, flags):
    outcome = {"t": np.exp(100 - Y), "e": 1} if "time" in flags else {"k": np.argsort(Y) % 3}
    write(**outcome)
    first = values(fit(f"fit data.csv {flags} --lam 0.02"))
    write(**dict(zip(NAMES, UNIT.T, strict=True)), **outcome)
    second = values(fit(f"fit data.csv {flags} --lam 0.02"))
    assert second.any()
    np.testing.assert_allclose(first.T * [1e4, 1e-3, 1], second.T, atol=1e-4)


def test_cv_prints_the_loss_and_the_answer_before_its_table(call):
    write(y=Y)
    summary, answer, table = call("cv data.csv --target y --num-lams 20").out.split("\n\n")
    assert summary.split()[:3] == ["loss", "least-squares", "best_lam"]
    shown = {name: float(value) for name, value in map(str.split, answer.splitlines()[1:])}
    assert (shown["area"], shown["share"]) == pytest.approx((1e-4, 2000), rel=0.1)
    assert table.split()[0] == "lam"


def test_the_grid_of_cv_goes_on_unless_the_user_ends_it(call):
    write(y=Y)
    line = "cv data.csv --target y --no-standardize --num-lams 10 --json"
    out, err = call(line)
    assert json.loads(out)["coefficients"]["share"] == pytest.approx(2000, rel=0.1) and not err
    out, err = call(f"{line} --min-ratio 0.5")
    assert len(json.loads(out)["rows"]) == 10
    assert re.fullmatch(r"jaxprox: .*end of the grid.* --min-ratio.*\n", err)


@pytest.mark.slow
def test_the_command_needs_no_scikit_learn():
    write(y=Y)
    script = "import sys; sys.modules['sklearn'] = None; from jaxprox._cli.main import run; "
    script += "sys.exit(run('fit data.csv --target y --lam 0.1'.split()))"
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_repeated_strata_are_crossed(fit):
    ward, arm, time = np.tile(["1.1", "1.10", "7"], 30), np.arange(90) // 45, np.exp(100 - Y)
    write(t=time, e=1, ward=ward, arm=arm)
    result = fit("fit data.csv --time t --event e --strata ward --strata arm --lam 0")
    peer = sm.PHReg(time, UNIT, strata=np.arange(90) % 3 + 3 * arm).fit()
    np.testing.assert_allclose(values(result) * [1e4, 1e-3, 1], peer.params, atol=1e-3)


@pytest.mark.parametrize("command", ["fit x", "path x", "cv x", "sweep", "predict m x"])
def test_no_value_of_a_repeated_option_is_lost(command, capsys):
    with pytest.raises(SystemExit):
        run([*command.split(), "--help"])
    options = re.findall(r"^  (--[a-z1-]+) (?:\{([\w-]+)|[A-Z])", capsys.readouterr().out, re.M)
    assert len(options) > 5
    for flag, choice in options:
        words = [*command.split(), flag, choice or "1", flag, choice or "2"]
        if flag in ("--drop", "--strata"):
            parsed = build_parser().parse_args(words + ["--lam", "1"] * (command == "fit x"))
            assert getattr(parsed, flag[2:]) == ["1", "2"]
            continue
        with pytest.raises(SystemExit, match="2"):
            run(words)
        assert f"{flag} is given twice" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["intercept", "standardize"])
def test_a_switch_is_not_both_on_and_off(name, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(["cv", "x", f"--{name}", f"--no-{name}"])
    assert f"--{name} is given twice" in capsys.readouterr().err


@pytest.mark.parametrize(("longest", "rate", "status"), [(365, 0.1, 2), (12, 2, 0), (1, 200, 0)])
def test_an_exposure_is_told_from_its_logarithm(call, longest, rate, status):
    random = np.random.default_rng(2)
    exposure = longest * random.uniform(0.05, 1, 90)
    counts = random.poisson(rate * exposure)
    line = "fit data.csv --target n --loss poisson --offset held --lam 0.001"
    write(n=counts, held=exposure)
    assert re.search("the offset 'held' .* needs the logarithm", call(line, status).err)
    write(n=counts, held=np.log(100 * exposure))
    assert "offset" not in call(line).err


def test_whole_years_are_no_logarithms_whatever_the_counts(call):
    write(n=WEIGHTS, years=np.minimum(1, np.arange(1, 91) / 20))
    err = call("fit data.csv --target n --loss poisson --offset years --lam 0.001").err
    assert "the offset 'years' looks like an exposure" in err


@pytest.mark.slow
def test_cv_keeps_the_bonus_malus_level_of_motor_claims(fit, data_path):
    table = pd.read_csv(data_path("tables/motor.csv.gz")).select_dtypes("number")
    table.assign(expo=np.log(table["expo"])).to_csv("motor.csv", index=False)
    result = fit("cv motor.csv --target nclaims --loss poisson --offset expo --drop amount")
    X = sm.add_constant(table[list(result["coefficients"])])
    peer = sm.GLM(table["nclaims"], X, sm.families.Poisson(), exposure=table["expo"]).fit()
    assert result["coefficients"]["bm"] == pytest.approx(peer.params["bm"], rel=0.05)


@pytest.mark.slow
def test_cv_keeps_bilirubin_and_albumin_of_liver_patients(fit, data_path):
    table = pd.read_csv(data_path("tables/pbc.csv")).dropna()
    table.assign(status=table["status"] == 2).to_csv("pbc.csv", index=False)
    result = fit("cv pbc.csv --time time --event status --drop id --drop sex")
    assert result["coefficients"]["bili"] > 0.03 and result["coefficients"]["albumin"] < -0.3
