"""Compare jaxepi with SciPy and NumPy on seeded ordinary models, and tally the outcomes.

Outcomes are appended to results.jsonl as they come, and those that it holds are not repeated. So
a run can be split with --first, or resumed. After a change to jaxepi, give --fresh.
"""

import argparse
import collections
import json
import sys
import zlib
from pathlib import Path

import jax
import numpy as np

from experiments.ordinary_models import checks
from experiments.ordinary_models.checks import CHECKS, Case
from experiments.ordinary_models.generator import DRAWS, ordinary_model
from experiments.ordinary_models.variants import VARIANTS
from experiments.reporting import markdown
from jaxepi.cli.common import start_jax
from jaxepi.io.files import write_text
from jaxepi.io.toml_text import dumps

VERDICTS = (checks.AGREED, checks.WARNED, checks.REFUSED, checks.SILENT, checks.CRASHED)


def is_due(name: str, number: int, case: Case, everywhere: bool) -> bool:
    check, (structure, draw) = CHECKS[name], divmod(number, DRAWS)
    lot = np.random.default_rng([structure, zlib.crc32(name.encode())]).random()
    chosen = everywhere or (lot < check.share and draw in range(DRAWS)[check.draws])
    return chosen and check.dated in (None, bool(case.recipe.dates))


def write_scenario(path: Path, case: Case, name: str, outcome: checks.Outcome) -> None:
    """From the text, since jaxepi may have refused to read it."""
    run = {"until": case.recipe.until, "points": len(case.recipe.times)}
    title = f"{', '.join(case.recipe.parts)}. {name}, {outcome.verdict}: {outcome.detail}"
    policy = {"policy": case.policy[0]} if name == "optimum" else {}
    write_text(path, dumps({"title": title, **case.recipe.tables(), "run": run, **policy}))
    if name in VARIANTS:
        variant = VARIANTS[name](case.recipe)
        run["until"] /= variant.days
        write_text(path.with_suffix(".variant.toml"), dumps(variant.tables | {"run": run}))


def tally(results: list[dict]) -> str:
    rows = []
    for name in CHECKS:
        own = [result for result in results if result["check"] == name]
        counts = collections.Counter(result["verdict"] for result in own)
        seconds = f"{sum(result['seconds'] for result in own):.0f}"
        rows += [[name, *(str(counts[verdict]) for verdict in VERDICTS), seconds]] * bool(own)
    models = {result["model"] for result in results}
    structures = {number // DRAWS for number in models}
    lines = [f"{len(models)} models of {len(structures)} structures; {len(results)} checks."]
    for verdict in VERDICTS[1:]:
        hit = {result["model"] for result in results if result["verdict"] == verdict}
        lines.append(f"Models with a check that is {verdict}: {len(hit)}.")
    return "\n".join([markdown(["check", *VERDICTS, "CPU s"], rows), "", *lines])


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--models", type=int, default=500, help=f"how many; {DRAWS} in a row share a structure")
    add("--first", type=int, default=0, help="the number of the first")
    add("--checks", nargs="+", choices=CHECKS, default=list(CHECKS), help="only these")
    add("--everywhere", action="store_true", help="give the costly checks to every model")
    add("--quick", action="store_true", help="at most 15 models")
    add("--fresh", action="store_true", help="forget the outcomes of earlier runs")
    add("--out", type=Path, default=Path("out", "ordinary_models"), help="the output folder")
    args = parser.parse_args(argv)
    numbers = range(args.first, args.first + (min(args.models, 15) if args.quick else args.models))

    args.out.mkdir(parents=True, exist_ok=True)
    log = args.out / "results.jsonl"
    if args.fresh:
        log.unlink(missing_ok=True)
    lines = log.read_text(encoding="utf-8").splitlines() if log.exists() else []
    known = {(result["model"], result["check"]): result for result in map(json.loads, lines)}
    results = []
    for number in numbers:
        case = Case(ordinary_model(number))
        for name in (name for name in args.checks if is_due(name, number, case, args.everywhere)):
            if (result := known.get((number, name))) is None:
                outcome = checks.judge(name, case)
                result = {"model": number, "check": name, **outcome._asdict()}
                if outcome.verdict != checks.AGREED:
                    print(f"{number} {name}, {outcome.verdict}: {outcome.detail}", flush=True)
                    write_scenario(args.out / f"{number}-{name}.toml", case, name, outcome)
                with log.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(result) + "\n")
            results.append(result)
        if (number + 1) % (4 * DRAWS) == 0:
            jax.clear_caches()  # Programs of past structures only take up memory.
    write_text(args.out / "table.md", tally(results) + "\n")
    print(f"\n{tally(results)}\nWrote {args.out}.")
    return int(any(result["verdict"] in (checks.SILENT, checks.CRASHED) for result in results))


if __name__ == "__main__":
    start_jax()
    sys.exit(main())
