"""What each command does. Each returns the text to show, and is collective."""

from argparse import Namespace
from importlib import resources
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_spin.case.reader import read_case
from fem_spin.device import units
from fem_spin.discrete.settings import Solver
from fem_spin.errors import InputError, OutputError
from fem_spin.files import display
from fem_spin.files.atomic import write_text
from fem_spin.files.owned import PICTURE_FORMATS
from fem_spin.parallel import log, on_root
from fem_spin.plots import plot as draw
from fem_spin.results.solution import Solution


def _error(result: Solution, kind: str, name: str | None = None) -> str:
    """The estimated error to print beside a number or a vector, if there is one."""
    error = result.errors.get(kind) if name is None else result.errors.get(kind, {}).get(name)
    if error is None:
        return ""
    value = getattr(result, kind) if name is None else getattr(result, kind)[name]
    digits = 6 if name is None else 5 if np.ndim(value) else 7
    size = display.margin(value, float(np.linalg.norm(error)), digits)
    return f" +/- {size:.1e}" if size else ""


def _spin_lines(result: Solution) -> list[str]:
    """The spin's results, unless they are rounding."""
    kinds = {
        "current_polarization": ("polarisation at", 1e-9, ""),
        "mean_spin": ("mean spin in", 1e-12 * result.scales.density, " m^-3"),
    }
    return [
        f"  {words} {name}: ({', '.join(f'{each + 0.0:.5g}' for each in vector)})"
        f"{_error(result, kind, name)}{unit}"
        for kind, (words, least, unit) in kinds.items()
        for name, vector in getattr(result, kind).items()
        if vector is not None and np.linalg.norm(vector) > least
    ]


def run(args: Namespace) -> str:
    case = read_case(args.case, petsc=dict(args.petsc))
    output = args.output or Path(f"{args.case.stem}_results")
    result = case.run(output, overwrite=args.overwrite, resume=args.resume, estimate=args.estimate)
    lines = []
    if isinstance(result, Solution):
        count, lost = result.newton_iterations, display.doubtful_currents(vars(result))
        if result.time is None:
            lines.append(f"Converged in {count} iteration{'s' * (count != 1)}.")
        else:
            lines.append(
                f"At t = {result.time:.6g} s, after {len(result.history['time']) - 1} steps:"
            )
        rounding = result.checks.get("current_floor", {})
        for name, current in result.currents.items():
            shown = lost.get(name, f"{current:.7g}{_error(result, 'currents', name)}")
            if name in rounding.get("under_floor", ()):
                shown = f"under the rounding floor of {rounding['floors'][name]:.2g}"
            lines.append(f"  current into {name}: {shown} {result.current_unit}")
        doubts = result.checks.get("voltage_floor", {}).get("uncertain", {})
        for name, contact in result.device.contacts.items():
            if contact.voltage is None:
                shown = f"{result.voltages[name]:.7g}{_error(result, 'voltages', name)}"
                if name in doubts:
                    shown = f"{result.voltages[name]:.7g} ± {doubts[name]:.2g}"
                lines.append(f"  voltage of {name}: {shown} V")
        for name, value in result.resistances.items():
            shown = f"{value:.7g}{_error(result, 'resistances', name)}"
            between = result.device.resistances[name]
            doubt = sum(doubts.get(probe, 0) for probe in between.probes)
            if doubt and (current := abs(result.currents[between.source])):
                shown = f"{value:.7g} ± {doubt / current:.2g}"
            lines.append(f"  resistance {name}: {shown} {result.scales.resistance_unit}")
        lines += _spin_lines(result)
        if result.magnetoresistance is not None:
            error = _error(result, "magnetoresistance")
            lines.append(f"  magnetoresistance: {result.magnetoresistance:.6g}{error}")
        if result.contraction_rate is not None:
            lines.append(
                f"  contraction rate of the fixed-point map: {result.contraction_rate:.3g}"
            )
    else:
        lines.append(str(result))
    if signals := getattr(result, "ac", None):
        lines.append(str(signals))
    return "\n".join([*lines, f"Results are in {output}"])


def fit(args: Namespace) -> str:
    output = args.output or Path(f"{args.case.stem}_results")
    case = read_case(args.case, petsc=dict(args.petsc))
    fitted = case.run_fit(output, overwrite=args.overwrite, resume=args.resume)
    return f"{fitted}\nResults are in {output}"


def _check_text(report: dict[str, Any]) -> list[str]:
    definiteness, resolution = report["positive_definiteness"], report["resolution"]
    width = max(map(len, [*definiteness["regions"], "region"]))
    columns = ("polarization", "lambda_minus", "lambda_plus", "K1", "sharp")
    lines = [
        "Positive definiteness of a0 (K1 and the sharp constant in m^2/s)",
        f"  {'region':<{width}}" + "".join(f"{column:>14}" for column in columns),
    ]
    for name, region in definiteness["regions"].items():
        lines.append(f"  {name:<{width}}" + "".join(f"{region[key]:>14.5g}" for key in columns))
    if (least := definiteness["least_eigenvalue"]) is not None:
        # Without a magnet the two are equal, up to the rounding of an ill-conditioned pencil.
        relation = ">=" if least >= (1 - 1e-6) * definiteness["K1"] else "is BELOW"
        lines.append(
            f"  least eigenvalue of the assembled a0 against the H1 seminorm: {least:.5g} "
            f"{relation} K1 = {definiteness['K1']:.5g}"
        )
    lines += [
        "Mesh resolution, at Newton's starting state",
        f"  cell Peclet number: {resolution['peclet']:.3g}",
    ]
    for name in ("Debye", "spin", "precession"):
        ratio = resolution[f"cell_over_{name.lower()}_length"]
        shown = f"{ratio:.3g}" if ratio else "cannot be judged from this state"
        lines.append(f"  cell size over the {name} length: {shown}")
    return lines + [f"warning: {warning}" for warning in report["warnings"]]


def check(args: Namespace) -> str:
    if args.plot:
        units.choice("--plot", args.plot.suffix, [f".{kind}" for kind in PICTURE_FORMATS])
    case = read_case(args.case, petsc=dict(args.petsc))
    simulation = case.simulation()
    if args.plot:  # First, since the picture may show what is wrong with the device.
        from fem_spin.plots.style import save

        figure = draw(simulation)
        on_root(MPI.COMM_WORLD, lambda: save(figure, args.plot))
        log.info("Wrote %s", args.plot)
    return "\n".join([*_check_text(case._check(simulation)), f"{args.case} is valid."])


def plot(args: Namespace) -> str:
    options = {name: getattr(args, name) for name in ("picture", "quantities", "cut", "format")}
    return "\n".join(f"Wrote {path}" for path in draw(args.folder, **options))


def convergence(args: Namespace) -> str:
    from fem_spin import studies
    from fem_spin.studies.study import check_vacant

    def given(*names: str) -> dict[str, Any]:
        return {name: getattr(args, name) for name in names if getattr(args, name) is not None}

    own, made = (
        given("refine", "levels"),
        given("dimension", "degree", "scheme", "cells", "unstructured"),
    )
    if misplaced := list(made if args.case else own):
        purpose = "the manufactured solution; give no case" if args.case else "a case; name one"
        raise InputError(f"--{misplaced[0]}", f"is for {purpose}, or remove the flag")
    output = args.output or Path("convergence_results")
    on_root(MPI.COMM_WORLD, lambda: check_vacant(output, args.overwrite))
    if args.case:
        study = studies.refinement_study(read_case(args.case, petsc=dict(args.petsc)), **own)
    else:
        scheme, degree = made.pop("scheme", "galerkin"), made.pop("degree", 1)
        solver = Solver(scheme=scheme, degree=degree, petsc=dict(args.petsc))
        study = studies.manufactured_study(solver=solver, **made)
    study.save(output, overwrite=args.overwrite)
    return f"{study.text()}\nThe CSV, the LaTeX table and the plot are in {output}"


def example(args: Namespace) -> str:
    folder = resources.files("fem_spin") / "examples"
    files = sorted((file for file in folder.iterdir() if file.name.endswith(".toml")), key=str)
    cases = {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files}
    if args.name is None:
        return "\n".join(f"{name:<11} {text.splitlines()[0][2:]}" for name, text in cases.items())
    name = units.choice("example", args.name.removesuffix(".toml"), cases)
    path, data = Path(f"{name}.toml"), folder / f"{name}.csv"
    texts = {path: cases[name]}
    if data.is_file():
        texts[Path(data.name)] = data.read_text("utf-8")

    def write() -> None:
        for file, text in texts.items():
            if file.exists() and (not file.is_file() or file.read_bytes() != text.encode()):
                raise OutputError(
                    f"{file} is already there, with other content. Move it away first"
                )
        for file, text in texts.items():
            write_text(file, text)

    on_root(MPI.COMM_WORLD, write)
    command = "fit" if "\n[fit]\n" in cases[name] else "run"
    return f"Wrote {' and '.join(map(str, texts))}. Solve it with: fem-spin {command} {path}"
