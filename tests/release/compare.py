"""What a description has lost against an older one. Each function yields one line for a loss."""

import math

POSITIONAL = ("positional_only", "positional_or_keyword")
VARIADIC = ("var_positional", "var_keyword")


def _same(old, new):
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-12) or (math.isnan(old) and math.isnan(new))
    return old == new


def losses(old, new, where=""):
    """A table may gain keys. Everything else stays as it was."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, entry in old.items():
            inner = f"{where}/{key}" if where else key
            if key in new:
                yield from losses(entry, new[key], inner)
            else:
                yield f"{inner} is gone"
    elif not _same(old, new):
        yield f"{where} was {old!r} and is {new!r}"


def call_losses(old, new, where):
    """Every call that the parameters `old` accepted must mean the same under `new`."""
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in (p[1] for p in new):
                yield f"{where}: *{name} is gone"
            continue
        if name not in now:
            yield f"{where}: {name} is gone"
            continue
        new_place, new_kind, new_default = now[name]
        if new_kind not in (kind, "positional_or_keyword"):
            yield f"{where}: {name} was {kind} and is {new_kind}"
        elif kind in POSITIONAL and new_place != place:
            yield f"{where}: {name} has moved"
        if default and default != new_default:
            yield f"{where}: the default of {name} is no longer {default[0]}"
    known, kinds = {p[0] for p in old}, {p[1] for p in old}
    for name, kind, *default in new:
        if name in known or kind in VARIADIC:
            continue
        if not default:
            yield f"{where}: {name} is new and required"
        elif "var_keyword" in kinds or ("var_positional" in kinds and kind in POSITIONAL):
            yield f"{where}: {name} takes an argument from those that were collected"


def api_losses(old, new):
    for name, entry in old.items():
        if "call" in entry and "call" in new.get(name, {}):
            yield from call_losses(entry["call"], new[name]["call"], name)
            entry = {key: value for key, value in entry.items() if key != "call"}
        yield from losses({name: entry}, new)


def flag_losses(old, new):
    for name, entry in old.items():
        kept = dict(entry)
        if name in new:  # An argument may become optional, or take any value in place of a few.
            if not new[name]["required"]:
                del kept["required"]
            if new[name]["choices"] is None:
                del kept["choices"]
            if new[name]["type"] == "text":  # As a time that may also be a date.
                del kept["type"]
        yield from losses({name: kept}, new)
    commands = {name.rpartition(" ")[0] for name in old}
    for name, entry in new.items():
        if name not in old and entry["required"] and name.rpartition(" ")[0] in commands:
            yield f"{name} is new and required"
