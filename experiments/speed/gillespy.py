# pyright: reportMissingImports=false
"""An SIR, event by event, in GillesPy2's C++ solver. A script, run in that package's environment.

It reads the question as JSON, and prints the seconds without compiling, and I by path and time.
"""

import json
import sys
import time
from types import SimpleNamespace

import gillespy2


def main() -> None:
    question, model = SimpleNamespace(**json.load(sys.stdin)), gillespy2.Model()
    start = {"S": question.people - question.seeds, "I": question.seeds, "R": 0}
    model.add_species([gillespy2.Species(name, count) for name, count in start.items()])
    for name, rate, takes, gives in (
        ("infection", question.beta / question.people, {"S": 1, "I": 1}, {"I": 2}),
        ("recovery", question.recovery, {"I": 1}, {"R": 1}),
    ):
        model.add_parameter(constant := gillespy2.Parameter(f"{name}_rate", rate))
        model.add_reaction(gillespy2.Reaction(name, takes, gives, rate=constant))
    model.timespan(question.times)
    solver, seconds = gillespy2.SSACSolver(model=model, variable=False), []
    for _ in range(3):
        began = time.perf_counter()
        paths = solver.run(number_of_trajectories=question.paths, seed=1)
        seconds.append(time.perf_counter() - began)
    print(json.dumps([min(seconds), [path["I"].tolist() for path in paths]]))


if __name__ == "__main__":
    main()
