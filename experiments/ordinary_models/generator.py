"""Ordinary models, put together at random from the parts that modellers use.

Each structure is drawn with several sets of values and sizes, which share compiled programs.
"""

import math

import numpy as np

from experiments.ordinary_models.recipe import (
    DAYS,
    NUMBER,
    PEOPLE,
    PEOPLE_A_DAY,
    RATE_A_PERSON,
    Flow,
    Recipe,
    Term,
    product,
)

DRAWS = 5
# For each slot, the weight of each part. A structure takes one part from every slot.
SLOTS = {
    "latency": {"": 4, "latent": 4, "two latent stages": 1, "asymptomatic": 1},
    "quarantine": {"": 6, "quarantine": 2, "leaky quarantine": 2},
    "burial": {"": 7, "funerals": 1},
    "relapse": {"": 8, "dormancy": 1, "relapse": 1},
    "route": {"": 6, "water": 1, "water and contact": 1, "vectors": 2},
    "waning": {"": 3, "waning": 2},
    "births": {"": 5, "constant births": 3, "births by head": 2},
    "mixing": {"": 3, "N as a sum": 5, "mass action": 2},
    "vaccine": {
        "": 8,
        "vaccination": 3,
        "fixed doses": 2,
        "stock of doses": 1,
        "shared doses": 1,
        "one pulse": 1,
        "monthly pulses": 1,
    },
    "care": {"": 7, "limited treatment": 1.5, "queue": 1.5},
    "time": {"": 5, "lockdown": 1.5, "window": 0.5, "weekly": 1.5, "seasons": 1.5},
    "listing": {"": 1, "unlisted carriers": 1},
}


def structure(number: int) -> list[str]:
    """The parts of the structure with this number."""
    random = np.random.default_rng([0, number])
    while True:
        drawn = [
            str(random.choice(list(slot), p=np.array(list(slot.values())) / sum(slot.values())))
            for slot in SLOTS.values()
        ]
        if _fits_together(parts := list(filter(None, drawn))):
            return parts


def _fits_together(parts: list[str]) -> bool:
    def has(*names: str) -> bool:
        return any(name in parts for name in names)

    # Relapse needs a way out of R, and a capacity among the infected has no linear model.
    leaves = has("waning", "constant births", "births by head")
    return not (
        (has("relapse") and (not leaves or has("queue", "shared doses")))
        or (has("shared doses") and (leaves or has("queue")))
        or (has("monthly pulses") and has("weekly", "seasons"))
    )


def ordinary_model(number: int) -> Recipe:
    """The model with this number. `DRAWS` in a row have one structure."""
    return build(structure(number // DRAWS), seed=number)


def build(parts: list[str], seed: int) -> Recipe:
    """A model of these parts, with random values. Its rates are per day."""
    random = np.random.default_rng([1, seed])
    recipe = Recipe(until=float(random.choice([100, 140, 200])), parts=parts)
    _Builder(recipe, random).build()
    return recipe


class _Builder:
    def __init__(self, recipe: Recipe, random: np.random.Generator) -> None:
        self.recipe, self.random = recipe, random
        self.size = 10.0 ** random.integers(0, 10)
        self.gamma = self.between(0.07, 0.4)
        # The living hosts, and how many people at the full rate of infection they amount to.
        self.hosts, self.infectious = ["S", "I", "R"], product("I")
        self.entry = "I"

    def has(self, *parts: str) -> bool:
        return any(part in self.recipe.parts for part in parts)

    def between(self, low: float, high: float) -> float:
        """Uniform in the logarithm, and with three digits as a modeller would write it."""
        return float(f"{math.exp(self.random.uniform(math.log(low), math.log(high))):.3g}")

    def host(self, name: str, *, carries: bool = False) -> None:
        self.recipe.compartment(name)
        self.hosts.append(name)
        self.recipe.carriers += [name] * carries

    def transmits(self, name: str, weight: float) -> None:
        self.infectious += self.recipe.parameter(f"weight_{name}", weight, NUMBER) * product(name)
        self.recipe.unlisted += [name] * self.has("unlisted carriers")

    def build(self) -> None:
        recipe = self.recipe
        recipe.parameter("N0", self.size, PEOPLE)
        seed = recipe.parameter("I0", self.size * self.between(1e-6, 1e-2), PEOPLE)
        recipe.compartment("S", Term("N0 - I0", lambda v: v.N0 - v.I0))
        recipe.compartment("I", seed)
        recipe.compartment("R")
        recipe.carriers.append("I")
        recipe.transfer("I", "R", "gamma", self.gamma)
        for step in (self.stages, self.isolation, self.relapse, self.care, self.vaccine):
            step()
        self.turnover()
        self.infection(self.contacts())
        self.random = np.random.default_rng(
            len(recipe.flows)
        )  # The order is part of the structure.
        self.random.shuffle(recipe.flows)

    def stages(self) -> None:
        recipe = self.recipe
        if not self.has("latent", "two latent stages", "asymptomatic"):
            return
        self.entry = "E"
        self.host("E", carries=True)
        recipe.transfer("E", "I", "kappa", self.between(0.1, 0.6))
        if self.has("two latent stages"):
            self.entry = "E1"
            self.host("E1", carries=True)
            recipe.transfer("E1", "E", "kappa1", self.between(0.2, 1))
        if self.has("asymptomatic"):
            self.host("A", carries=True)
            recipe.transfer("E", "A", "silent", self.between(0.05, 0.3))
            recipe.transfer("A", "R", "gamma_A", self.between(0.1, 0.4))
            self.transmits("A", self.between(0.2, 0.9))

    def isolation(self) -> None:
        recipe = self.recipe
        if self.has("quarantine", "leaky quarantine"):
            # Under relapse even a tight quarantine passes infection on, by way of R.
            self.host("Q", carries=self.has("leaky quarantine", "relapse"))
            recipe.transfer("I", "Q", "isolate", self.between(0.02, 0.25))
            recipe.transfer("Q", "R", "release", self.between(0.05, 0.3))
            if self.has("leaky quarantine"):
                self.transmits("Q", self.between(0.05, 0.5))
            elif self.has("relapse"):
                recipe.unlisted.append("Q")
        if self.has("funerals"):
            recipe.compartment("D")
            recipe.carriers.append("D")
            recipe.transfer("I", "D", "fatal", self.between(0.01, 0.1))
            recipe.transfer("D", None, "burial", self.between(0.2, 1))
            self.transmits("D", self.between(0.5, 3))

    def relapse(self) -> None:
        recipe = self.recipe
        if self.has("dormancy"):
            self.host("L", carries=True)
            recipe.transfer("I", "L", "dormant", self.between(0.02, 0.1))
            recipe.transfer("L", "R", "clear", self.between(0.005, 0.05))
        elif self.has("relapse"):
            recipe.carriers.append("R")
        else:
            return
        source = recipe.carriers[-1]
        recipe.transfer(source, "I", "relapse", self.between(0.001, 0.02))
        recipe.unlisted += [source] * self.has("unlisted carriers")

    def care(self) -> None:
        recipe = self.recipe
        if not self.has("limited treatment", "queue"):
            return
        recipe.parameter("beds", self.size * self.between(1e-4, 3e-3), PEOPLE_A_DAY)
        if self.has("limited treatment"):
            recipe.parameter("treat", self.between(0.02, 0.2))
            treated = Term("min(treat * I, beds)", lambda v: min(v.treat * v.I, v.beds))
            recipe.flows.append(Flow("I", "R", treated))
        else:
            self.host("W")
            recipe.transfer("I", "W", "refer", self.between(0.01, 0.1))
            served = Term("where(W > 0, beds, 0)", lambda v: v.beds)
            recipe.flows.append(Flow("W", "R", served, pool=("W",)))
            recipe.capacities["W",] = "beds"

    def vaccine(self) -> None:
        recipe, flows = self.recipe, self.recipe.flows
        if not self.has(*SLOTS["vaccine"]):
            return
        self.host("V")
        if self.has("vaccination"):
            recipe.transfer("S", "V", "p", self.between(2e-4, 0.02))
        elif self.has("one pulse"):
            length = self.between(0.05, 2)
            recipe.parameter("opens", round(self.between(5, 60), 1), DAYS)
            recipe.parameter("lasts", length, DAYS)
            rate = recipe.parameter("p", self.between(0.1, 1) / length)
            pulse = Term("(opens < t < opens + lasts)", lambda v: 0 < v.t - v.opens < v.lasts)
            recipe.dates += [lambda v: v.opens, lambda v: v.opens + v.lasts]
            flows.append(Flow("S", "V", rate * pulse * product("S")))
        elif self.has("monthly pulses"):
            recipe.parameter("p", self.between(0.02, 0.5))
            rate = Term("where(mod(t, <30>) < <1>, p, 0)", lambda v: v.p * (v.t % 30 < 1))
            recipe.period, recipe.phases, recipe.cycling = 30, [0, 1], ["S", "V"]
            flows.append(Flow("S", "V", rate * product("S")))
        else:
            self.doses()

    def doses(self) -> None:
        recipe, flows = self.recipe, self.recipe.flows
        doses = recipe.parameter("doses", self.size * self.between(2e-3, 3e-2), PEOPLE_A_DAY)
        if self.has("fixed doses"):
            pool = ("S",)
            flows.append(Flow("S", "V", Term("where(S > 0, doses, 0)", doses.value), pool=pool))
        elif self.has("stock of doses"):
            pool, given = ("K",), Term("where(K > 0, doses, 0)", doses.value)
            stock = recipe.parameter("stock", self.size * self.between(0.1, 0.6), PEOPLE)
            recipe.compartment("K", stock)
            flows.append(Flow("K", None, given, pool=pool))
            flows.append(Flow("S", "V", given * product("S") / product("N0"), pool=pool))
        else:
            pool, eligible = ("S", "R"), Term("(S + R)", lambda v: (v.S + v.R) or 1.0)
            flows += [Flow(name, "V", doses * product(name) / eligible, pool=pool) for name in pool]
        recipe.capacities[pool] = "doses"

    def turnover(self) -> None:
        recipe, hosts = self.recipe, self.hosts
        if self.has("N as a sum", "births by head"):
            living = Term(" + ".join(hosts), lambda v: sum(getattr(v, name) for name in hosts))
            recipe.formulas["N"] = living
        if self.has("waning"):
            recipe.transfer("R", "S", "omega", self.between(0.002, 0.03))
            if "V" in hosts:
                recipe.transfer("V", "S", "omega_V", self.between(0.002, 0.02))
        if self.has("constant births", "births by head"):
            mu = self.between(4e-5, 2e-3)
            for name in hosts:
                recipe.transfer(name, None, "mu", mu)
            parents = "N" if self.has("births by head") else "N0"
            recipe.flows.append(Flow(None, "S", product("mu", parents)))

    def contacts(self) -> Term:
        """What multiplies the rate of infection: a control `u`, and any change in time."""
        recipe = self.recipe
        recipe.parameter("u", 0, NUMBER)
        kept = Term("(1 - u)", lambda v: 1 - v.u)
        if self.has("lockdown", "window", "weekly"):
            recipe.parameter("low", self.between(0.15, 0.7), NUMBER)
        if self.has("lockdown", "window"):
            # A whole day, which a step may end on, or any time.
            recipe.parameter("T", round(self.between(10, 50), self.random.integers(2)), DAYS)
            recipe.dates.append(lambda v: v.T)
        if self.has("lockdown"):
            return kept * Term("where(t > T, low, 1)", lambda v: v.low if v.t > v.T else 1)
        if self.has("window"):
            recipe.dates.append(lambda v: v.T + 42)
            text = "where(t >= T and t < T + <42>, low, 1)"
            return kept * Term(text, lambda v: v.low if 0 <= v.t - v.T < 42 else 1)
        if self.has("weekly"):
            recipe.period, recipe.phases = 7, [0, 5]
            text = "where(t % <7> < <5>, 1, low)"
            return kept * Term(text, lambda v: 1 if v.t % 7 < 5 else v.low)
        return kept * self.season() if self.has("seasons") and not self.has("vectors") else kept

    def season(self) -> Term:
        self.recipe.parameter("swing", self.between(0.1, 0.9), NUMBER)
        self.recipe.period = 365
        text = "(1 + swing * cos(2 * pi * t / <365>))"
        return Term(text, lambda v: 1 + v.swing * math.cos(2 * math.pi * v.t / 365))

    def infection(self, contacts: Term) -> None:
        recipe = self.recipe

        def meeting(name: str, rate: float, susceptible: str, source: Term) -> Term:
            if self.has("mass action"):
                beta = recipe.parameter(name, rate / self.size, RATE_A_PERSON)
                return beta * contacts * product(susceptible) * source
            among = product("N" if self.has("N as a sum") else "N0")
            return recipe.parameter(name, rate) * contacts * product(susceptible) * source / among

        rate, source = self.gamma * self.between(0.7, 5), self.infectious
        if self.has("water", "water and contact"):
            decay = self.between(0.05, 0.5)
            recipe.compartment("B")
            recipe.carriers.append("B")
            recipe.unlisted += ["B"] * self.has("unlisted carriers")
            shedding = recipe.parameter("shed", decay * self.between(0.5, 2)) * source
            recipe.flows.append(Flow(None, "B", shedding))
            recipe.transfer("B", None, "decay", decay)
            source = product("B") if self.has("water") else source + product("B")
        if self.has("vectors"):
            death = self.between(0.05, 0.2)
            vectors = recipe.parameter("M0", self.size * self.between(1, 4), PEOPLE)
            recipe.compartment("M", vectors)
            for name in ("Em", "Im"):
                recipe.compartment(name)
                recipe.carriers.append(name)
            for name in ("M", "Em", "Im"):
                recipe.transfer(name, None, "mu_M", death)
            recipe.transfer("Em", "Im", "incubate", self.between(0.08, 0.3))
            hatching = product("mu_M", "M0")
            if self.has("seasons"):
                hatching, recipe.cycling = hatching * self.season(), ["M"]
            recipe.flows.append(Flow(None, "M", hatching))
            recipe.flows.append(Flow("M", "Em", meeting("bite", death, "M", source), new=True))
            source = product("Im")
        recipe.flows.append(Flow("S", self.entry, meeting("beta", rate, "S", source), new=True))
