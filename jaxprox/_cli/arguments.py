"""The command line: its subcommands, flags and choices."""

import argparse
from collections.abc import Collection, Sequence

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
# The flags that name one column of a table.
ROLES = {
    "target": "what to predict; with this or --time, the file is read as a table",
    "weights": "the weight of each row",
    "offset": "a known part of each score, such as the logarithm of an exposure",
    "time": "for cox, when the event happened or the row was censored",
    "event": "for cox, 1 or TRUE for an event and 0 or FALSE for a censored row",
    "start": "for cox, when the row came under observation",
}
# Those that may be repeated.
LISTS = {
    "strata": "for cox, groups with their own baseline hazards; repeat it to cross columns",
    "drop": "leave it out; may be repeated",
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
    "predict": "apply a coefficient file to new data",
}
_EPILOGUE = (
    "Exit status: 0 if converged, 2 for bad input, 3 if unconverged. Limits: 100,000,000 columns "
    f"in a LIBSVM file; {MAX_BYTES:,} bytes, {MAX_CELLS:,} cells and {MAX_COLUMNS:,} columns in a "
    f"table; and {MAX_COEFFICIENTS:,} coefficients (nonempty columns x classes x values of lam)."
)
_FILE = "a CSV, TSV or LIBSVM file, plain or compressed"
_SAME_INDICES = "the new LIBSVM file numbers its columns as the training file does"


class _Once(argparse.Action):
    """Stores a value. argparse alone would let a second one replace it in silence."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: str | Sequence[object] | None,
        option_string: str | None = None,
    ) -> None:
        given = vars(namespace).setdefault("given", set())
        if self.dest in given:
            parser.error(f"--{self.dest.replace('_', '-')} is given twice, but takes one value")
        given.add(self.dest)
        setattr(namespace, self.dest, self.const if self.nargs == 0 else values)


def _add_switch(parser: argparse.ArgumentParser, name: str, help: str) -> None:
    default = "(default: for a table, not for a LIBSVM file)"
    parser.add_argument(f"--{name}", nargs=0, const=True, help=f"{help} {default}")
    parser.add_argument(f"--no-{name}", dest=name, nargs=0, const=False, help="do not")


def _add_choice(
    parser: argparse.ArgumentParser, flag: str, names: Collection[str], help: str
) -> None:
    """Takes a name as the help spells it, or as the library does."""

    def spelling(text: str) -> str:
        letters = text.lower().replace("-", "").replace("_", "")
        return next((name for name in names if name.replace("-", "") == letters), text)

    parser.add_argument(flag, type=spelling, choices=list(names), help=help)


def _add_file_options(
    parser: argparse.ArgumentParser, roles: dict[str, str], lists: dict[str, str]
) -> None:
    add = parser.add_argument_group("a table").add_argument
    for role, meaning in roles.items():
        add(f"--{role}", metavar="NAME", help=meaning)
    for role, meaning in lists.items():
        add(f"--{role}", metavar="NAME", action="append", default=[], help=meaning)
    add("--decimal", choices=["point", "comma"], help="the decimal mark (default: detected)")
    add("--keep-totals", action="store_true", help="read a row that looks like totals as data")


def _add_predict_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("coefficients", help="a file that --out wrote")
    add("file", help=_FILE)
    add("--lam", type=float, help="which fit of a path (default: all, side by side)")
    _add_choice(parser, "--loss", LOSSES, "for a coefficient file that names none")
    add("--out", metavar="FILE", help="write the predictions instead of printing them")
    add("--json", action="store_true", help="give JSON instead of CSV")
    add("--same-indices", action="store_true", help=_SAME_INDICES)
    roles = {"target": "as --drop, which only a fit without names needs"}
    _add_file_options(parser, roles, {"drop": LISTS["drop"]})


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
        default = "0.01" if command == "path" else "as small as the best lam needs"
        add("--min-ratio", type=float, help=f"the last over the first (default: {default})")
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
    _add_switch(parser, "intercept", "fit an unpenalised intercept")
    _add_switch(parser, "standardize", "penalise each coefficient per standard deviation")
    if command != "sweep":
        add("--gamma", type=float, help="the concavity of mcp (default: 3) or scad (default: 3.7)")
        _add_choice(parser, "--method", METHODS, "default: the fastest that fits")
        add("--test", metavar="FILE", help="a file of the same kind to score the fit on")
        add("--same-indices", action="store_true", help=_SAME_INDICES)
        add("--out", metavar="FILE", help="write the coefficients, one line a column of the data")
    add("--tol", type=float, help="the tolerance")
    add("--max-steps", type=int, help="the step limit")
    add("--plot", metavar="FILE", help="draw the result as PNG, PDF or SVG")
    add("--json", action="store_true", help="print the result as JSON")
    _add_file_options(parser, ROLES, LISTS)


def build_parser() -> argparse.ArgumentParser:
    description = "Fits sparse linear models to CSV, TSV and LIBSVM files, in float64."
    parser = argparse.ArgumentParser(prog="jaxprox", description=description, epilog=_EPILOGUE)
    parser.set_defaults(method=None, test=None, out=None, gamma=None, num_lams=1)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary, epilog=_EPILOGUE)
        subparser.register("action", None, _Once)
        if name == "predict":
            _add_predict_options(subparser)
        else:
            _add_options(subparser, name)
    return parser
