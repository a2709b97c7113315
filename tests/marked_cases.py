"""Models of marked animals, each written a second time in NumPy, with two plain ways to its likelihood."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import modelspec

STEPS = 5
RAIN = np.array([0.3, -1.2, 0.8, 0.1, np.nan])
PSI = np.array([[0.7, 0.2, 0.1], [0.3, 0.6, 0.1], [0.25, 0.25, 0.5]])


def expit(x):
    return 1 / (1 + np.exp(-x))


@dataclass
class Case:
    """`codes` has the code under which each class is recorded. The functions take a step and a row of the table."""

    spec: dict
    codes: str
    moves: Callable
    detection: Callable
    start: Callable = lambda t, row: 1.0
    tables: dict = field(default_factory=dict)

    def first_shares(self, t, row, code):
        weights = np.array([each == code for each in self.codes]) * self.start(t, row)
        return weights / weights.sum()

    def histories(self, count, seed, steps=STEPS):
        """Simulated animals, with missed occasions, losses, frequencies and covariates."""
        random = np.random.default_rng(seed)
        rows = []
        for _ in range(count):
            row = {"sex": random.choice(["f", "m"]), "age": random.choice(["juv", "ad"]), "mass": random.normal()}
            row |= {f"size{t + 1}": random.normal() for t in range(steps)}
            first = random.integers(steps)
            row |= {f"size{t + 1}": np.nan for t in range(first)}
            ch = ["0"] * first + [random.choice(sorted(set(self.codes) - {"?"}))]
            now = random.choice(len(self.codes), p=self.first_shares(first, row, ch[-1]))
            for t in range(first + 1, steps):
                if now is not None:
                    fates = np.atleast_2d(self.moves(t - 1, row))[now]
                    now = random.choice([*range(len(fates)), None], p=[*fates, 1 - fates.sum()])
                seen = now is not None and random.random() < self.chances_seen(t, row)[now]
                ch.append("." if random.random() < 0.1 else self.codes[now] if seen else "0")
            rows.append({"ch": "".join(ch), "freq": random.choice([1, 1, 1, 3, -1, -2])} | row)
        return pd.DataFrame(rows)

    def chances_seen(self, t, row):
        return np.broadcast_to(self.detection(t, row), len(self.codes))

    def loaded(self, histories, **changes):
        spec = {
            "modelspec": 1,
            "engine": "matrix",
            "time": {"from": 1, "to": STEPS},
            "data": {"birds": {"file": "birds.csv", "histories": "bird", "wide": {"size": "size{time}"}}},
            "observe": {"birds.seen": "recapture(alive, p)"},
        }
        spec = spec | self.spec | changes
        spec["data"] = spec["data"] | {name: f"{name}.csv" for name in self.tables}
        return modelspec.load(spec, data={"birds": histories} | self.tables)

    def steps_of(self, row):
        """The shares at first capture, and then for each step its moves and the chance of its record; death is last."""
        ch = row["ch"]
        captures = [t for t, code in enumerate(ch) if code not in "0."]
        steps = []
        for t in range(captures[0] + 1, captures[-1] + 1 if row["freq"] < 0 else len(ch)):
            moves = np.pad(np.atleast_2d(self.moves(t - 1, row)), (0, 1))
            moves[:, -1] = 1 - moves.sum(axis=1)
            p = np.append(self.chances_seen(t, row), 0)
            in_class = np.array([code == ch[t] for code in self.codes + " "])
            steps.append((moves, {".": np.ones_like(p), "0": 1 - p}.get(ch[t], p * in_class)))
        return np.append(self.first_shares(captures[0], row, ch[captures[0]]), 0), steps

    def by_forward(self, row):
        shares, steps = self.steps_of(row)
        loglik = 0.0
        for moves, record in steps:
            shares = shares @ moves * record
            loglik += np.log(shares.sum())
            shares /= shares.sum()
        return loglik

    def by_enumeration(self, row):
        shares, steps = self.steps_of(row)
        paths = np.array(list(itertools.product(range(len(shares)), repeat=len(steps) + 1)))
        chances = shares[paths[:, 0]]
        for t, (moves, record) in enumerate(steps):
            chances = chances * moves[paths[:, t], paths[:, t + 1]] * record[paths[:, t + 1]]
        return np.log(chances.sum())

    def loglik(self, histories, way=None):
        return sum(abs(row["freq"]) * (way or self.by_forward)(row) for row in histories.to_dict("records"))


def estimated(values):
    """The sections that estimate these chances, from these values."""
    return {
        "parameters": dict.fromkeys(values, "uniform(0, 1)"),
        "values": {key.partition("[")[0]: value for key, value in values.items()},
    }


def with_psi(sections):
    parameters = sections["parameters"] | {"psi[site, other(site)]": "dirichlet(1)"}
    return {"parameters": parameters, "values": sections["values"] | {"psi": PSI.tolist()}}


def alive(axes="", **keys):
    return {"states": {f"alive[bird{axes}]": {"marked": "birds.seen", **keys}}}


def age_by_site(t, row):
    moves = np.zeros((2, 3, 2, 3))
    moves[0, :, 1] = 0.4 * PSI
    moves[1, :, 1] = 0.8 * np.eye(3)
    return moves.reshape(6, 6)


CONSTANT = Case(
    estimated({"phi": 0.7, "p": 0.4}) | alive(next="alive * phi"), "1", lambda t, row: 0.7, lambda t, row: 0.4
)
CASES = {
    "by year": Case(
        estimated({"phi[time]": [0.5, 0.6, 0.7, 0.8, 0.9], "p[time]": [0.9, 0.3, 0.5, 0.6, 0.7]})
        | alive()
        | {"transitions": {"live": {"from": "alive", "rate": "phi"}}},
        "1",
        lambda t, row: 0.5 + 0.1 * t,
        lambda t, row: [0.9, 0.3, 0.5, 0.6, 0.7][t],
    ),
    "covariates": Case(
        estimated({"a": 0.7, "b": 0.4, "by_sex[sex]": [0.3, 0.8]})
        | alive(next="alive * plogis(a + b * birds.mass - weather.rain)")
        | {"axes": {"sex": ["f", "m"]}, "rates": {"p": "by_sex[sex=birds.sex] * plogis(birds.size)"}},
        "1",
        lambda t, row: expit(0.7 + 0.4 * row["mass"] - RAIN[t]),
        lambda t, row: {"f": 0.3, "m": 0.8}[row["sex"]] * expit(row[f"size{t + 1}"]),
        tables={"weather": pd.DataFrame({"time": range(1, STEPS + 1), "rain": RAIN})},
    ),
    "sites": Case(
        with_psi(estimated({"phi[site]": [0.6, 0.7, 0.8], "p[site]": [0.3, 0.5, 0.7]}))
        | alive(", site")
        | {
            "axes": {"site": list("CAB")},
            "transitions": {"go": {"from": "alive", "rate": "phi", "to": {"site": "psi"}}},
        },
        "CAB",
        lambda t, row: np.array([[0.6], [0.7], [0.8]]) * PSI,
        lambda t, row: [0.3, 0.5, 0.7],
    ),
    "an unobservable class": Case(
        estimated({"phi": 0.8, "skip": 0.3, "back": 0.6, "seen": 0.7})
        | alive(", status")
        | {
            "axes": {"status": ["B", "F", "away"]},
            "rates": {"p[status]": {"B": "seen", "F": "seen / 2", "away": 0}},
            "transitions": {
                "live": {
                    "from": "alive",
                    "rate": "phi",
                    "matrix": [[0.5, "1 - skip", "back"], [0.4, 0, 0], [0.1, "skip", "1 - back"]],
                }
            },
        },
        "BF?",
        lambda t, row: 0.8 * np.array([[0.5, 0.4, 0.1], [0.7, 0, 0.3], [0.6, 0, 0.4]]),
        lambda t, row: [0.7, 0.35, 0],
    ),
    "age by site": Case(
        with_psi(estimated({"phi[age]": [0.4, 0.8], "p[site]": [0.3, 0.5, 0.7]}))
        | alive(", site, age", initial="age == birds.age")
        | {
            "axes": {"age": ["juv", "ad"], "site": [1, 2, 3]},
            "transitions": {
                "leave": {"from": "alive", "rate": "phi * (age == juv)", "to": {"age": "ad", "site": "psi"}},
                "stay": {"from": "alive", "rate": "phi * (age == ad)"},
            },
        },
        "123123",
        age_by_site,
        lambda t, row: [0.3, 0.5, 0.7] * 2,
        lambda t, row: np.repeat([row["age"] == "juv", row["age"] == "ad"], 3),
    ),
    "a mixture": Case(
        estimated({"share": 0.3, "phi[kind]": [0.5, 0.9], "p[kind]": [0.2, 0.8]})
        | alive(", kind", initial={"shy": "share", "bold": "1 - share"})
        | {"axes": {"kind": ["shy", "bold"]}, "transitions": {"live": {"from": "alive", "rate": "phi"}}},
        "11",
        lambda t, row: np.diag([0.5, 0.9]),
        lambda t, row: [0.2, 0.8],
        lambda t, row: np.array([0.3, 0.7]),
    ),
    "seasons": Case(
        estimated({"phi[season]": [0.6, 0.7, 0.8, 0.9], "p[year]": [0.4, 0.6]})
        | alive()
        | {
            "time": {"from": "2001-11", "to": "2002-03", "step": "month"},
            "data": {"birds": {"file": "birds.csv", "histories": "bird"}},
            "transitions": {"live": {"from": "alive", "rate": "phi"}},
        },
        "1",
        lambda t, row: [0.9, 0.6, 0.6, 0.6][t],
        lambda t, row: 0.4 if t < 2 else 0.6,
    ),
    "the age engine": Case(
        estimated({"phi[age]": [0.3, 0.6, 0.9], "p": 0.5})
        | alive(", age", next="alive * phi")
        | {"engine": "age", "axes": {"age": {"from": 0, "to": 2, "plus_group": True}}},
        "111",
        lambda t, row: np.array([[0, 0.3, 0], [0, 0, 0.6], [0, 0, 0.9]]),
        lambda t, row: 0.5,
        lambda t, row: np.array([1, 0, 0]),
    ),
    "moves before deaths, at the end of a step": Case(
        with_psi(estimated({"phi[site]": [0.6, 0.7, 0.8], "p": 0.5}))
        | alive(", site")
        | {
            "time": {"from": 1, "to": STEPS, "census": "end"},
            "axes": {"site": list("ABC")},
            "transitions": {
                "go": {"from": "alive", "to": {"site": "psi"}, "intermediate": True},
                "live": {"from": "go", "rate": "phi * (1 - t / 10)"},
                "breed": {"from": "alive", "rate": 2, "kind": "reproduction"},
            },
        },
        "ABC",
        lambda t, row: PSI * [0.6, 0.7, 0.8] * (1 - (t + 1) / 10),
        lambda t, row: 0.5,
    ),
    "delayed density dependence, at the end of a step": Case(
        estimated({"r": 0.5, "p": 0.6})
        | {
            "time": {"from": 1, "to": STEPS, "census": "end"},
            "states": alive()["states"] | {"N": {"initial": 1, "next": "N + r"}},
            "transitions": {"live": {"from": "alive", "rate": "2 / (N + lag(N))"}},
        },
        "1",
        lambda t, row: 2 / (2.5 + t),
        lambda t, row: 0.6,
    ),
    "density dependence": Case(
        estimated({"r": 0.5, "p": 0.6})
        | {
            "states": alive()["states"] | {"N": {"initial": 1, "next": "N + r"}},
            "transitions": {"live": {"from": "alive", "rate": "1 / (0.2 + N)"}},
        },
        "1",
        lambda t, row: 1 / (1.2 + 0.5 * t),
        lambda t, row: 0.6,
    ),
}
