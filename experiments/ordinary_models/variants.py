"""Other ways to write one model, none of which may change an answer."""

import re
from typing import NamedTuple

import numpy as np

from experiments.ordinary_models.recipe import Recipe

# Names that suggest another role, or that are words of the language.
_NAMES = {"S": "I", "I": "S", "R": "E", "E": "Recovered", "N": "total", "N0": "N", "gamma": "floor"}
_NAMES |= {"beta": "λ", "V": "x", "T": "date"}


class Variant(NamedTuple):
    """The arguments of `jaxepi.Model`, their units, and the new names of compartments."""

    tables: dict
    people: float = 1.0
    days: float = 1.0
    names: dict[str, str] = {}  # noqa: RUF012


def renamed(recipe: Recipe) -> Variant:
    def rename(item: object) -> object:
        if isinstance(item, dict):
            return {rename(key): rename(value) for key, value in item.items()}
        if isinstance(item, list):
            return list(map(rename, item))
        if isinstance(item, str):
            return re.sub(r"\w+", lambda word: _NAMES.get(word[0], word[0]), item)
        return item

    return Variant({key: rename(table) for key, table in recipe.tables().items()}, names=_NAMES)


def reordered(recipe: Recipe) -> Variant:
    random = np.random.default_rng(0)

    def shuffle(table: dict | list) -> dict | list:
        keys = [list(table)[k] for k in random.permutation(len(table))]
        return {key: table[key] for key in keys} if isinstance(table, dict) else keys

    return Variant({key: shuffle(table) for key, table in recipe.tables().items()})


def split(recipe: Recipe) -> Variant:
    """Each flow as the sum of two shares, and an infection as an outflow and an inflow."""
    flows = []
    for flow in recipe.flows:
        # Without steady births, the disease-free state depends on where the infected came from.
        if flow.new and "constant births" in recipe.parts:
            flows += [flow._replace(target=None), flow._replace(source=None)]
        elif flow.pool:
            flows.append(flow)
        else:
            texts = (f"{share} * {flow.rate.text}" for share in (0.3, 0.7))
            flows += [flow._replace(rate=flow.rate._replace(text=text)) for text in texts]
    return Variant(Recipe(**vars(recipe) | {"flows": flows}).tables())


def in_other_people(recipe: Recipe) -> Variant:
    """As shares of the population, or in a million times as many if they already are."""
    people = recipe.values["N0"] if recipe.values["N0"] > 1 else 1e-6
    return Variant(recipe.tables(people=people), people=people)


def in_other_time(recipe: Recipe) -> Variant:
    """In years, or for a short run in hours."""
    days = 365.0 if recipe.until > 100 else 1 / 24
    return Variant(recipe.tables(days=days), days=days)


VARIANTS = {
    "renamed": renamed,
    "reordered": reordered,
    "split": split,
    "people": in_other_people,
    "time": in_other_time,
}
