"""The ``pmrqmc`` command, for batch jobs."""

import argparse
import io
import json
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import pmrqmc_plugin as pmr
from pmrqmc_core.backends.registry import methods
from pmrqmc_core.storage.archive import is_special
from pmrqmc_plugin._arguments.settings import BASES
from pmrqmc_plugin._results.summary import aligned, table

_BAD_INPUT, _IN_DOUBT, _INTERRUPTED = 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Print the results on stdout and any warnings on stderr, and return the exit code."""
    args = _parser().parse_args(argv)
    try:
        result = _solve(args)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")
        text = _as_json(result) if args.json else "\n".join(aligned(table(result._record, None)))
        print(text, flush=True)
        for message in result.stats["warnings"]:
            print(f"pmrqmc: warning: {message}", file=sys.stderr)
        if args.save:
            result.save(args.save)
    except (ValueError, OSError) as error:
        print(f"pmrqmc: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        resume = "; the same command resumes from the checkpoint" if args.checkpoint else ""
        print(f"pmrqmc: interrupted{resume}", file=sys.stderr)
        return _INTERRUPTED
    return _IN_DOUBT if result.stats["warnings"] else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pmrqmc",
        description="Thermal averages of a spin Hamiltonian by quantum Monte Carlo.",
        epilog="Exit codes: 0 success; 2 bad input; 3 results printed, but with a warning that "
        "they are in doubt or missed the tolerance; 130 interrupted.",
    )
    add = parser.add_argument
    add("hamiltonian", help="a text file in the spin-1/2 or the high-spin format")
    add("--beta", "--b", type=float, nargs="+", required=True, help="inverse temperatures")
    add(
        "-o",
        "--observables",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="operators to average, in the same format",
    )
    add("--format", choices=("spin-1/2", "high-spin"), help="needed only if a file fits both")
    add(
        "--tol",
        "--target-tol",
        type=float,
        help="the absolute error to reach on each observable, or on the energy if there are none",
    )
    add("--rtol", type=float, help="a relative error, added to --tol")
    add("--timeout", type=float, metavar="SECONDS", help="the time limit")
    add("--seed", "--seeds", type=int, help="makes the run repeatable")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    add("--method", choices=methods(), default="auto")
    add("--basis", choices=BASES, default="auto", help="given: never change the basis")
    add("--tempering", action=argparse.BooleanOptionalAction, help="default: where it helps")
    add("--weights", choices=("abs", "real"), default="abs")
    add("--chains", type=int, help="independent chains (default: one per CPU, at least 4)")
    add("--num-cpus", type=int, metavar="N", help="threads (default: all available)")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a progress bar")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--save", metavar="FILE", help="also write the result, for pmrqmc_plugin.load")
    add("--version", action="version", version=f"%(prog)s {pmr.__version__}")
    return parser


def _solve(args: argparse.Namespace) -> pmr.ThermalResult:
    if args.save:
        _check_destination(Path(args.save), [args.hamiltonian, *args.observables, args.checkpoint])
    hamiltonian = pmr.read_hamiltonian(args.hamiltonian, args.format)
    observables = {path: pmr.read_hamiltonian(path, args.format) for path in args.observables}
    bound = args.tol is not None or args.rtol is not None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmr.ConvergenceWarning)
        warnings.simplefilter("ignore", pmr.SignProblemWarning)
        return pmr.thermal_solve(
            hamiltonian,
            args.beta,
            observables,
            target_tol=(args.tol or 0.0, args.rtol or 0.0) if bound else None,
            timeout=args.timeout,
            seeds=args.seed,
            checkpoint=args.checkpoint,
            method=args.method,
            basis=args.basis,
            tempering=args.tempering,
            weights=args.weights,
            chains=args.chains,
            num_cpus=args.num_cpus,
            progress_bar=args.progress,
        )


def _check_destination(path: Path, in_use: list[str | None]) -> None:
    """Find out now, and not after the run."""
    if path.is_dir() or is_special(path) or not path.parent.is_dir():
        raise ValueError(f"--save must name a file in a folder that exists, not {path}.")
    if any(other and Path(other).resolve() == path.resolve() for other in in_use):
        raise ValueError(f"--save would overwrite {path}, which this run uses. Name another file.")


def _as_json(result: pmr.ThermalResult) -> str:
    def entry(values: Any) -> dict[str, Any]:
        numbers = np.asarray(values)
        imaginary = {"imag": numbers.imag} if np.iscomplexobj(numbers) else {}
        return {"value": numbers.real, **imaginary, "stderr": values.stderr}

    stats = dict(result.stats)
    stats["seed"] = str(stats.pop("seeds").entropy)
    document = {
        "beta": result.beta,
        "energy": entry(result.energy),
        "specific_heat": entry(result.specific_heat),
        "sign": entry(result.sign),
        "observables": {name: entry(values) for name, values in result.e_data.items()},
        "warnings": stats.pop("warnings"),
        "stats": stats,
    }
    return json.dumps(_strict(document), indent=2)


def _strict(x: Any) -> Any:
    """JSON has no arrays of NumPy, and no NaN or infinity: those become null."""
    if isinstance(x, dict):
        return {name: _strict(value) for name, value in x.items()}
    if isinstance(x, np.ndarray):
        return [_strict(value) for value in x.tolist()]
    return None if isinstance(x, float) and not math.isfinite(x) else x
