"""The command line: its subcommands, flags and choices."""

import argparse
from collections.abc import Collection

from jaxprox._cli.limits import MAX_BYTES, MAX_CELLS, MAX_COEFFICIENTS, MAX_COLUMNS

LOSSES = {
    "least-squares": "LeastSquares",
    "logistic": "Logistic",
    "multinomial": "Multinomial",
    "huber": "Huber",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "tweedie": "Tweedie",
    "negative-binomial": "NegativeBinomial",
    "cox": "Cox",
}
CLASSIFIERS = ("logistic", "multinomial")
LOG_LINKS = ("poisson", "gamma", "tweedie", "negative-binomial")
# The flags that name a column of a table.
ROLES = {
    "target": "what to predict; with this or --time, the file is read as a table",
    "weights": "the weight of each row",
    "offset": "a known part of each score, such as the logarithm of an exposure",
    "time": "for cox, when the event happened or the row was censored",
    "event": "for cox, 1 or TRUE for an event and 0 or FALSE for a censored row",
    "start": "for cox, when the row came under observation",
    "strata": "for cox, groups with their own baseline hazards",
}
PENALTIES = {
    "l1": "L1",
    "elastic-net": "ElasticNet",
    "squared-l2": "SquaredL2",
    "l2-norm": "L2Norm",
    "mcp": "MCP",
    "scad": "SCAD",
}
METHODS = {
    "newton-sr1": "NewtonSR1",
    "adaptive-sr1": "AdaptiveSR1",
    "memoryless-sr1": "MemorylessSR1",
    "memoryless-bfgs": "MemorylessBFGS",
    "proximal-lbfgs": "ProximalLBFGS",
    "projected-gradient": "ProjectedGradient",
    "ista": "ISTA",
    "fista": "FISTA",
    "heavy-ball": "HeavyBall",
    "admm": "ADMM",
}
_COMMANDS = {
    "fit": "solve for one lam",
    "path": "solve for many lam, from the largest useful one down",
    "cv": "choose lam by cross-validation, and fit with it",
    "sweep": "run the published method for nine values of rho in one batch",
}
_PREDICT = "apply a coefficient file to new data"
_EPILOGUE = (
    "Exit status: 0 if converged, 2 for bad input, 3 if unconverged. Limits: 100,000,000 columns "
    f"in a LIBSVM file; {MAX_BYTES:,} bytes, {MAX_CELLS:,} cells and {MAX_COLUMNS:,} columns in a "
    f"table; and {MAX_COEFFICIENTS:,} coefficients (nonempty columns x classes x values of lam)."
)
_FILE = "a CSV, TSV or LIBSVM file, plain or compressed"


def _add_choice(
    parser: argparse.ArgumentParser, flag: str, names: Collection[str], help: str
) -> None:
    """Takes a name as the help spells it, or as the library does."""

    def spelling(text: str) -> str:
        letters = text.lower().replace("-", "").replace("_", "")
        return next((name for name in names if name.replace("-", "") == letters), text)

    parser.add_argument(flag, type=spelling, choices=list(names), help=help)


def _add_table_options(parser: argparse.ArgumentParser, roles: dict[str, str]) -> None:
    add = parser.add_argument_group("columns of a table").add_argument
    for role, meaning in roles.items():
        add(f"--{role}", metavar="NAME", help=meaning)
    add("--drop", metavar="NAME", action="append", default=[], help="leave it out; may be repeated")
    add("--decimal", choices=["point", "comma"], help="the decimal mark (default: detected)")


def _keep_abbreviations(parser: argparse.ArgumentParser, command: str) -> None:
    """Scripts may rely on these, which --offset, --start and --target would make ambiguous."""
    if command == "sweep":
        parser.add_argument("--t", dest="tol", type=float, help=argparse.SUPPRESS)
    else:
        parser.add_argument("--o", dest="out", help=argparse.SUPPRESS)
    if command == "cv":
        parser.add_argument("--s", dest="seed", type=int, default=0, help=argparse.SUPPRESS)


def _add_predict_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("coefficients", help="a file that --out wrote")
    add("file", help=_FILE)
    add("--lam", type=float, help="which fit of a path (default: all, side by side)")
    _add_choice(parser, "--loss", LOSSES, "for a coefficient file that names none")
    add("--out", metavar="FILE", help="write the predictions instead of printing them")
    add("--json", action="store_true", help="give JSON instead of CSV")
    _add_table_options(parser, {"target": "as --drop, which only a fit without names needs"})


def _add_options(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    if command == "sweep":
        add("file", nargs="?", help=f"{_FILE} (default: scikit-learn's breast-cancer data)")
        add("--lam", type=float, default=1e-3, help="the strength of the penalty (default: 0.001)")
    else:
        add("file", help=_FILE)
    if command == "fit":
        add("--lam", type=float, required=True, help="the strength of the penalty")
    if command in ("path", "cv"):
        add("--num-lams", type=int, default=100, help="how many values (default: 100)")
        add("--min-ratio", type=float, default=0.01, help="the last over the first (default: 0.01)")
    if command == "cv":
        add("--folds", type=int, default=5, help="how many folds (default: 5)")
        add("--seed", type=int, default=0, help="chooses the folds (default: 0)")
    _add_choice(parser, "--loss", LOSSES, "default: logistic for two labels, else least-squares")
    add("--power", type=float, help="of tweedie, between 1 and 2 (default: 1.5)")
    add("--theta", type=float, help="of negative-binomial: variance mu + mu^2/theta (default: 1)")
    _add_choice(parser, "--ties", ("efron", "breslow"), "of cox (default: efron)")
    convex = [name for name in PENALTIES if name not in ("mcp", "scad")]
    _add_choice(parser, "--penalty", convex if command == "sweep" else PENALTIES, "default: l1")
    add("--l1-ratio", type=float, help="the L1 share of elastic-net (default: 0.5)")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    if command != "sweep":
        add("--gamma", type=float, help="the concavity of mcp (default: 3) or scad (default: 3.7)")
        _add_choice(parser, "--method", METHODS, "default: the fastest that fits")
        add("--test", metavar="FILE", help="a file of the same kind to score the fit on")
        add("--out", metavar="FILE", help="write the coefficients, one line a column of the data")
    add("--tol", type=float, help="the tolerance")
    add("--max-steps", type=int, help="the step limit")
    add("--plot", metavar="FILE", help="draw the result as PNG, PDF or SVG")
    add("--json", action="store_true", help="print the result as JSON")
    _add_table_options(parser, ROLES)
    _keep_abbreviations(parser, command)


def build_parser() -> argparse.ArgumentParser:
    description = "Fits sparse linear models to CSV, TSV and LIBSVM files, in float64."
    parser = argparse.ArgumentParser(prog="jaxprox", description=description, epilog=_EPILOGUE)
    parser.set_defaults(method=None, test=None, out=None, gamma=None, num_lams=1)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary, epilog=_EPILOGUE)
        _add_options(subparser, name)
    subparser = commands.add_parser(
        "predict", help=_PREDICT, description=_PREDICT, epilog=_EPILOGUE
    )
    _add_predict_options(subparser)
    return parser
