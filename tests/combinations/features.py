"""The features that are tested together, and a seeded set of combinations that has every pair of them.

To add a feature, give it a level here, and its tables in `cases.py`.
"""

import itertools
import random

FACTORS = {
    "body": ("bar", "cylinder", "sphere", "plate", "about-x", "about-y", "block"),
    "degree": ("P1", "P2"),
    "mesh": ("grid", "layered"),
    "motion": ("fixed", "shaped", "smooth", "kinked", "driven", "displaced"),
    "material": ("constant", "regions", "anisotropic", "k-curve", "c-curve", "latent", "library"),
    "source": ("no-source", "powered", "mapped"),
    "start": ("uniform", "by-region", "from-steady"),
    "flow": ("still", "with-mesh", "flowing", "stabilized"),
    "boundary": ("value", "flux", "gradient", "transfer", "radiation", "emissivity", "natural", "enclosure"),
    "load": ("unchanging", "wave", "switched", "input", "held", "logged"),
    "time": ("steady", "bdf1", "bdf2", "periodic"),
    "steps": ("equal", "many", "graded", "adaptive"),
    "outputs": ("points", "sums", "flows", "running", "parts", "events"),
    "feedback": ("open-loop", "node", "channel", "controller", "front", "thermostat"),
    "joint": ("one-piece", "contact", "perfect", "opening", "sliding", "skin"),
}
MOVING = {"smooth", "kinked", "driven", "displaced"}
INPUTS = {"input", "held", "logged"}
# Levels that cannot be written in one case.
EXCLUDED = [
    ({"steady"}, {"smooth", "kinked", "driven", "wave", "switched", "running", "events", "with-mesh", *INPUTS}),
    ({"steady", "periodic"}, {"by-region", "from-steady"}),
    ({"steady"}, {"many"}),
    ({"steady", "periodic"}, {"graded", "adaptive"}),
    ({"anisotropic"}, {"bar", "cylinder", "sphere"}),
    ({"channel"}, {"bar", "cylinder", "sphere"}),
    ({"thermostat"}, {"steady", "periodic"}),
    ({"with-mesh"}, {"fixed", "shaped"}),
    ({"sliding"}, {"bar", "cylinder", "sphere"}),
    ({"contact", "perfect"}, {"displaced"}),
    # These move a part by themselves. Each further motion would add an axis to the table of a sliding contact.
    ({"opening", "sliding"}, {"steady", "shaped", "with-mesh", "front", *MOVING}),
]
# Each of these multiplies a test's time. Every pair of them is tested, but a further one is added only if it must be.
_COSTLY = {"block", "periodic", "many", "adaptive", "thermostat", "front", "latent", "sliding"}
_TRIES = 60
# These get combinations of their own, after all others. So adding a level here redraws none.
_APPENDED = ("enclosure",)


def is_possible(levels):
    return not any(first & set(levels) and second & set(levels) for first, second in EXCLUDED)


def pairs_in(levels):
    return {frozenset(pair) for pair in itertools.combinations(levels, 2)}


def all_pairs(factors=FACTORS):
    pairs = (pair for both in itertools.combinations(factors.values(), 2) for pair in itertools.product(*both))
    return [pair for pair in pairs if is_possible(pair)]


def covering_set(seed):
    """Greedily: each combination is the best of some that start from a pair which is still missing."""
    draw, found = random.Random(seed), []
    for count in range(len(_APPENDED) + 1):
        factors = {name: [each for each in own if each not in _APPENDED[count:]] for name, own in FACTORS.items()}
        missing = [pair for pair in all_pairs(factors) if not any(set(pair) <= set(each) for each in found)]
        while missing:
            wanted = set(map(frozenset, missing))
            tries = [_completed(draw.choice(missing), wanted, draw, factors) for _ in range(_TRIES)]
            found.append(best := max(tries, key=lambda levels: len(pairs_in(levels) & wanted)))
            missing = [pair for pair in missing if not set(pair) <= set(best)]
    return found


def _completed(pair, wanted, draw, factors):
    chosen = list(pair)
    for levels in draw.sample(list(factors.values()), len(factors)):
        if not set(levels) & set(chosen):
            options = [level for level in draw.sample(levels, len(levels)) if is_possible([*chosen, level])]
            if len(_COSTLY & set(chosen)) >= 2:
                options = [level for level in options if level not in _COSTLY] or options
            # Cases with no feedback or contact have fast paths of their own, so they win a tie.
            options.sort(key=lambda level: level not in ("open-loop", "one-piece"))
            chosen.append(max(options, key=lambda level: sum(frozenset((level, each)) in wanted for each in chosen)))
    return tuple(next(level for level in levels if level in chosen) for levels in FACTORS.values())
