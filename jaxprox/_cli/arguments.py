"""The command line: its subcommands, flags and choices."""

import argparse

LOSSES = {
    "least-squares": "LeastSquares",
    "logistic": "Logistic",
    "multinomial": "Multinomial",
    "huber": "Huber",
    "poisson": "Poisson",
}
PENALTIES = {
    "l1": "L1",
    "elastic-net": "ElasticNet",
    "squared-l2": "SquaredL2",
    "l2-norm": "L2Norm",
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
_EPILOGUE = (
    "Exit status: 0 if converged, 2 for bad input, 3 if unconverged. Limits: 100,000,000 columns "
    "in a file, and 250,000,000 coefficients (nonempty columns x classes x values of lam)."
)


def _add_choice(
    parser: argparse.ArgumentParser, flag: str, names: dict[str, str], help: str
) -> None:
    """Takes a name as the help spells it, or as the library does."""

    def spelling(text: str) -> str:
        letters = text.lower().replace("-", "").replace("_", "")
        return next((name for name in names if name.replace("-", "") == letters), text)

    parser.add_argument(flag, type=spelling, choices=list(names), help=help)


def _add_options(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    if command == "sweep":
        add("file", nargs="?", help="a LIBSVM file (default: scikit-learn's breast-cancer data)")
        add("--lam", type=float, default=1e-3, help="the strength of the penalty (default: 0.001)")
    else:
        add("file", help="a LIBSVM file, plain or compressed")
    if command == "fit":
        add("--lam", type=float, required=True, help="the strength of the penalty")
    if command in ("path", "cv"):
        add("--num-lams", type=int, default=100, help="how many values (default: 100)")
        add("--min-ratio", type=float, default=0.01, help="the last over the first (default: 0.01)")
    if command == "cv":
        add("--folds", type=int, default=5, help="how many folds (default: 5)")
        add("--seed", type=int, default=0, help="chooses the folds (default: 0)")
    _add_choice(parser, "--loss", LOSSES, "default: logistic for two labels, else least-squares")
    _add_choice(parser, "--penalty", PENALTIES, "default: l1")
    add("--l1-ratio", type=float, help="the L1 share of elastic-net (default: 0.5)")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    if command != "sweep":
        _add_choice(parser, "--method", METHODS, "default: the fastest that fits")
        add("--test", metavar="FILE", help="a LIBSVM file to score the fit on")
        add("--out", metavar="FILE", help="write the coefficients, one line a column of the data")
    add("--tol", type=float, help="the tolerance")
    add("--max-steps", type=int, help="the step limit")
    add("--plot", metavar="FILE", help="draw the result as PNG, PDF or SVG")
    add("--json", action="store_true", help="print the result as JSON")


def build_parser() -> argparse.ArgumentParser:
    description = "Fits sparse linear models to LIBSVM files, in float64."
    parser = argparse.ArgumentParser(prog="jaxprox", description=description, epilog=_EPILOGUE)
    parser.set_defaults(method=None, test=None, out=None, num_lams=1)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary, epilog=_EPILOGUE)
        _add_options(subparser, name)
    return parser
