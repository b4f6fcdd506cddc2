"""Describes, as JSON, what programs and files can rely on in the jaxepi that is imported.

The tests compare this with `snapshot/`, which holds the description of release 0.1.0 (commit
95b8fce). The snapshot, `scenarios/` and `results/` are frozen: if a test fails, mend the package.
To pin more of that release, add a case here and record again, from a checkout of it:

    PYTHONPATH=CHECKOUT python tests/release/describe.py
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import jaxepi
from jaxepi.cli.common import start_jax
from jaxepi.cli.main import main

HERE = Path(__file__).resolve().parent

IMPORT_PATHS = {
    "jaxepi.io.cases": ["read_table", "read_cases", "Cases", "Table", "SIZE_LIMIT"],
    "jaxepi.io.files": ["write_text"],
    "jaxepi.solve.simulate": ["plan"],
    "jaxepi.cli.common": ["start_jax"],
    "jaxepi.cli.display": ["with_error"],
    "jaxepi.plot.style": ["colour", "panels", "plain_log_ticks", "save_figure", "styled"],
}
OPERATORS = {"__call__", "__contains__", "__float__", "__getitem__", "__iter__", "__len__"}

TINY = "--paths 2 --until 1 --points 3 --dt 0.25"
QUICK_COMMANDS = [
    "examples",
    "examples sir",
    "data boarding-school.csv --column in_bed",
    "data counts.csv --column cases --column ill",
    "threshold sisv-4.2.toml --out table.csv",
    "sweep sisv-4.2.toml --vary p=0,1",
    "filter hidden-policy.toml signal.csv",
    "filter hidden-policy.toml dated-signal.csv",
    f"simulate sisv-4.2.toml {TINY} --out paths.csv",
]
SLOW_COMMANDS = [
    f"run sisv-4.2.toml {TINY}",
    f"run hidden-6.1.toml {TINY}",
    f"run small-space.toml {TINY}",
    f"simulate sisv-4.2.toml {TINY} --accumulate 'S -> I' --accumulate 'p * S' --below 0.1",
    "simulate boarding-school.toml --observe --until 3 --out drawn.csv",
    "threshold hidden-6.1.toml --method quadrature",
    "threshold sisv-4.2.toml --method monte-carlo --paths 32 --until 8 --dt 0.05",
    "threshold small-space.toml",
    "threshold small-space.toml --method monte-carlo --paths 4 --until 2 --dt 0.1",
    "sweep sirs-fig3.toml --vary beta=0.5,1 --vary mu=1,2 --mean I",
    "critical sisv-4.2.toml p",
    "optimize sisv-policy.toml --starts 2 --steps 20",
    "optimize sisv-policy.toml --controls p=0:6 --margin 0.1 --starts 2 --steps 20",
    "optimize sir-schedule.toml --intervals 2 --until 40 --paths 8 --dt 2 --starts 1 --steps 4",
    "fit boarding-school.toml boarding-school.csv --starts 1 --dt 0.25 --until 16 --out new.toml",
    "fit two-series.toml counts.csv --estimate '' --particles 32 --dt 0.25",
]


def _written(default):
    """The `repr` of a module holds the path of its file."""
    return default.__name__ if inspect.ismodule(default) else repr(default)


def parameters(function):
    """[name, kind] for each parameter, and then its default if it has one."""
    return [
        [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [_written(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(cls):
    """The public members that jaxepi itself defines, with the parameters of the methods."""
    own = [base for base in cls.__mro__ if base.__module__.split(".")[0] == "jaxepi"]
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    members = {}
    for name in sorted(fields.union(*map(vars, own))):
        if name.startswith("_") and name not in OPERATORS:
            continue
        member = None if name in fields else getattr(cls, name)
        if inspect.isfunction(member) or inspect.ismethod(member):
            members[name] = {"call": [p for p in parameters(member) if p[0] != "self"]}
        else:
            members[name] = {"attribute": True}
    return members


def _entries(name, thing, *, constructor=True):
    if not inspect.isclass(thing):
        return {name: {"call": parameters(thing)} if callable(thing) else {"attribute": True}}
    entry = {"class": True}
    if issubclass(thing, BaseException):
        entry["bases"] = {base.__name__: True for base in thing.__mro__[1:-1]}
    elif constructor:
        call = parameters(thing)
        if not any(p[0].startswith("_") for p in call):  # Otherwise only jaxepi can make one.
            entry["call"] = call
    return {name: entry} | {f"{name}.{key}": value for key, value in _members(thing).items()}


def api(checkout=HERE.parent.parent):
    """The exported names, the import paths that stay, and the result classes by name."""
    entries = {}
    for module, names in ({"jaxepi": jaxepi.__all__} | IMPORT_PATHS).items():
        for name in names:
            with contextlib.suppress(ImportError, AttributeError):  # The comparison names it.
                entries |= _entries(f"{module}.{name}", pkgutil.resolve_name(f"{module}:{name}"))
    page = (checkout / "docs" / "api.md").read_text(encoding="utf-8")
    for path in re.findall(r"^::: (\S+)", page, re.MULTILINE):
        thing, name = pkgutil.resolve_name(path), path.rpartition(".")[2]
        if inspect.isclass(thing):
            entries |= _entries(name, thing, constructor=False)
    return entries


class _Built(BaseException):
    """Carries the parser out of `main`."""


def _command_parsers(first_argument):
    def stop(parser, *_, **__):
        raise _Built(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop):
            main([first_argument])
    except _Built as built:
        (parser,) = built.args
    return parser, next(a.choices for a in parser._actions if a.nargs == argparse.PARSER)


def _arguments(prefix, parser):
    entries, position = {}, 0
    for action in parser._actions:
        entry = {
            "default": repr(action.default),
            "nargs": action.nargs,
            "required": action.required,
            "repeats": isinstance(action, argparse._AppendAction),
            "choices": action.choices and dict.fromkeys(map(str, action.choices), True),
            "type": action.type.__name__ if action.type in (int, float) else "text",
        }
        position += not action.option_strings
        for name in action.option_strings or [f"<{position}>"]:
            entries[f"{prefix} {name}"] = entry
    return entries


def flags():
    """Each argument of each command. A positional one is known by its place."""
    top, commands = _command_parsers("--help")
    entries = _arguments("jaxepi", top)
    for name in commands:
        entries |= _arguments(f"jaxepi {name}", _command_parsers(name)[1][name])
    return entries


def _keys(value):
    """The nested keys of a JSON value. Those of the objects in a list are under "[]"."""
    if isinstance(value, dict):
        return {key: _keys(entry) for key, entry in value.items()}
    rows = value if isinstance(value, list) else []
    inner = {key: entry for row in rows for key, entry in _keys(row).items()}
    return {"[]": inner} if inner else {}


@contextlib.contextmanager
def _scratch_folder():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for source in ("scenarios", "inputs"):
            shutil.copytree(HERE / source, folder, dirs_exist_ok=True)
        yield


def _run(line):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([*shlex.split(line), "--json"])
    assert status == 0, f"{line}: {err.getvalue()}"
    return json.loads(out.getvalue())


def json_keys(line):
    with _scratch_folder():
        return _keys(_run(line))


def _numbers(values):
    """The shape, and two sums that change when an entry changes or moves."""
    values = np.asarray(values, float)
    flat = values.ravel()
    return [list(values.shape), float(flat.sum()), float(flat @ np.sqrt(np.arange(flat.size)))]


def scenario(path):
    loaded = jaxepi.load(path)
    model = loaded.model
    tables = model.to_tables()
    for name in ("initial", "parameters", "flows", "noise"):
        tables[name] = sorted(tables[name].items())  # As a list, so that nothing may be added.
    tables |= {key: getattr(loaded, key) for key in ("title", "run", "policy", "observe", "fit")}
    tables |= {"compartments": model.compartments, "regimes": model.regimes, "grid": model.grid}
    return json.loads(json.dumps(tables, default=str))


def result(path):
    saved = jaxepi.read_result(path)
    with tempfile.TemporaryDirectory() as folder:
        inner = Path(folder, "inner.toml")
        inner.write_text(saved.attrs["scenario"], encoding="utf-8")
        declared = scenario(inner)
    return {
        "variables": {
            name: [list(variable.dims), variable.dtype.kind, *_numbers(variable)]
            for name, variable in saved.variables.items()
        },
        "attributes": {name: np.asarray(value).tolist() for name, value in saved.attrs.items()},
        "scenario": declared,
    }


def _write_files():
    """Result files and a fitted scenario, as the command line writes them. Old ones are kept."""
    runs = {
        "run": "sisv-4.2.toml --accumulate 'S -> I' --accumulate 'p * S / 2'",
        "summary": "sisv-4.2.toml --summary",
        "spatial": "small-space.toml",
        "hidden": "hidden-policy.toml",
    }
    lines = {
        HERE / "results" / f"{name}{suffix}": f"simulate {arguments} {TINY} --seed 5"
        for name, arguments in runs.items()
        for suffix in (".csv", ".nc")
    }
    lines[HERE / "scenarios" / "fitted.toml"] = "fit boarding-school --starts 1 --dt 0.25"
    with _scratch_folder():
        for path, line in lines.items():
            if not path.exists():
                _run(f"{line} --out {shlex.quote(str(path))}")


def _save(name, entries):
    lines = (json.dumps({key: entry}, ensure_ascii=False)[1:-1] for key, entry in entries.items())
    (HERE / "snapshot").mkdir(exist_ok=True)
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    (HERE / "snapshot" / f"{name}.json").write_text(text, encoding="utf-8")


def record():
    checkout = Path(jaxepi.__file__).resolve().parent.parent
    if HERE.is_relative_to(checkout):
        raise SystemExit("Record from a checkout of the release: name it in PYTHONPATH.")
    start_jax()
    warnings.simplefilter("ignore", jaxepi.AccuracyWarning)
    exported, entries = set(jaxepi.__all__), api(checkout)
    _save("api", {name: e for name, e in entries.items() if name.split(".")[0] not in exported})
    _save("flags", flags())
    _write_files()
    for folder, describe in (("scenarios", scenario), ("results", result)):
        _save(folder, {path.name: describe(path) for path in sorted((HERE / folder).iterdir())})
    _save("json_keys", {line: json_keys(line) for line in QUICK_COMMANDS + SLOW_COMMANDS})


if __name__ == "__main__":
    record()
