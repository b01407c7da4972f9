"""The steps of a run, as a pure function of its seed.

Every code here survives two losses, and the plan spends no more than that between two `heal`
steps. It never looks at the cluster, so a fault counts even if it missed or has been repaired.
"""

import random
from dataclasses import dataclass, field

KIB = 1 << 10
NODES = 7
TOLERANCE = 2
CODES = ("mds-4-2", "mds-2-2", "lrc-3-2-1", "msr-4-2", "msr-2-2", "rep-3")
WIDEST = "mds-4-2"
# A full extent's pieces are files under the narrow codes, and share a store under the wide ones.
EXTENT_BYTES = 192 * KIB
# Under these codes an extent of this size is more than one batch, so it goes to the nodes in parts.
STREAMED_BYTES = 2304 * KIB
_STREAMED_CODES = ("mds-2-2", "msr-2-2", "rep-3")
FOLDERS = ("a/", "a/b/", "c d/", "é/")
KEYS = tuple(f"{folder}{number}" for folder in FOLDERS for number in range(10))

# Cards are dealt from shuffled decks, so that even a short run meets every kind.
OPERATIONS = {
    "put": 50,
    "put_parts": 6,
    "stream": 1,
    "delete": 12,
    "get": 48,
    "get_range": 48,
    "listing": 16,
    "recode": 6,
    "recode_prefix": 1,
    "scrub": 1,
    "abandon": 2,
    "together": 4,
    "outlived_read": 1,
    "outlived_recode": 1,
}
FAULTS = {
    "kill": 3,
    "maintenance": 1,
    "wipe": 1,
    "wipe_and_move": 1,
    "flip": 2,
    "truncate": 1,
    "remove": 1,
    "fill": 1,
    "restart": 2,
    "lose_catalog": 1,
    "drain": 1,
    "overtaken_repair": 1,
    "outdated_repair": 1,
}
MOMENTS = {None: 5, "upload": 1, "stream": 1, "commit": 1, "read": 1, "recode": 1, "repair": 1}

_HARMLESS = ("restart", "drain")
_RACES = ("overtaken_repair", "outdated_repair")
# A rebuild of the catalog takes pieces by their names, and so may take back a damaged one.
_HIDDEN = ("flip", "truncate", "remove", "lose_catalog")
# However many these are, an upload is refused unless it survives one more loss.
_FULL_DISKS = 3


@dataclass(frozen=True)
class Step:
    """A call of the function named `kind`."""

    kind: str
    arguments: dict = field(default_factory=dict)

    def __repr__(self):
        listed = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return f"{self.kind}({listed})"


def step(kind, **arguments):
    return Step(kind, arguments)


def plan(seed, operations, faults):
    """Return steps with at least so many operations, and exactly so many faults."""
    planner = _Planner(random.Random(seed))
    for stretch in range(1, faults + 2):
        while planner.operations < operations * stretch // (faults + 1):
            planner.add_operation()
        if stretch <= faults:
            planner.add_fault()
    return planner.steps


def _deal(chance, deck):
    cards = [card for card, count in deck.items() for _ in range(count)]
    while True:
        yield from chance.sample(cards, len(cards))


class _Planner:
    def __init__(self, chance):
        self.steps = []
        self.operations = 0
        self._chance = chance
        self._operations = _deal(chance, OPERATIONS)
        self._faults = _deal(chance, FAULTS)
        self._moments = _deal(chance, MOMENTS)
        self._codes = _deal(chance, dict.fromkeys(CODES, 1))
        self._sizes = _deal(chance, {"empty": 1, "small": 10, "medium": 4, "large": 2})
        self._labels = 0
        # The keys that hold a file, unless a change was refused.
        self._stored = []
        self._down = []
        self._resting = []
        self._spent = 0
        self._draining = self._hidden = False

    def add_operation(self):
        kind = next(self._operations)
        if kind == "together":
            kinds = ("put", "put", "get", "get_range", "delete", "recode")
            keys = self._chance.sample(KEYS, len(kinds))
            self.steps.append(step(kind, steps=list(map(self._operation, kinds, keys))))
            self.operations += len(kinds)
        else:
            self._add(self._operation(kind, self._key(kind)))

    def add_fault(self):
        chance, kind = self._chance, next(self._faults)
        moment = None if kind in _RACES else next(self._moments)
        cost = (kind not in _HARMLESS) + (moment == "repair")
        # To hold one repair, a step must be sure that it can start and that no other is in its way.
        needs_calm = kind in _RACES or kind == "drain" or moment == "repair"
        if self._spent + cost > TOLERANCE or (needs_calm and (self._spent or self._draining)):
            self._heal()
        elif self._down and chance.random() < 0.5:
            self.steps.append(step("revive", node=self._down.pop(0)))
        self._spent += cost
        self._hidden |= kind in _HIDDEN
        self._draining |= kind == "drain"
        fault = self._fault(kind)
        self.steps.append(self._amid(moment, fault) if moment else fault)
        if kind == "fill":
            self._add(self._put(chance.choice(KEYS), code=WIDEST))

    def _add(self, operation):
        self.steps.append(operation)
        self.operations += 1

    def _heal(self):
        # The widest code leaves one node spare, so one may stay down and be rebuilt elsewhere.
        may_stay = [node for node in self._down if node not in self._resting]
        self._down = may_stay[-1:] if self._chance.random() < 0.6 else []
        self.steps.append(step("heal", staying_down=list(self._down), scrub=self._hidden))
        self._spent, self._resting = 0, []
        self._draining = self._hidden = False

    def _key(self, kind):
        anywhere = kind in ("put", "put_parts") or not self._stored or self._chance.random() < 0.05
        return self._chance.choice(KEYS if anywhere else self._stored)

    def _operation(self, kind, key):
        chance = self._chance
        match kind:
            case "put":
                return self._put(key)
            case "put_parts":
                return Step(kind, self._put(key, chance.choice(("small", "large"))).arguments)
            case "stream":
                file = self._put(key, "streamed", chance.choice(_STREAMED_CODES))
                return Step(kind, file.arguments)
            case "delete":
                self._stored = [each for each in self._stored if each != key]
                return step(kind, key=key)
            case "get":
                return step(kind, key=key)
            case "get_range":
                start, length = chance.random(), 1 + int(2 ** chance.uniform(0, 19))
                return step(kind, key=key, start=round(start, 6), length=length)
            case "listing":
                prefix, delimiter = chance.choice(("", "a", *FOLDERS)), chance.choice(("", "/"))
                return step(kind, prefix=prefix, delimiter=delimiter, limit=chance.randint(4, 40))
            case "recode":
                return step(kind, key=key, code=next(self._codes))
            case "recode_prefix":
                return step(kind, prefix=chance.choice(FOLDERS), code=next(self._codes))
            case "scrub":
                return step(kind)
            case "abandon":
                return Step(kind, self._file(key, "large"))
            case "outlived_read" | "outlived_recode":
                return step(kind, key=key, label=self._label())
        raise ValueError(kind)

    def _fault(self, kind):
        chance = self._chance
        up = [node for node in range(NODES) if node not in self._down]
        match kind:
            case "kill" | "maintenance":
                self._down.append(node := chance.choice(up))
                self._resting += [node] * (kind == "maintenance")
                return step(kind, node=node)
            case "wipe" | "wipe_and_move" | "drain":
                return step(kind, node=chance.choice(up))
            case "flip" | "truncate" | "remove":
                keys = chance.sample(self._stored, min(8, len(self._stored)))
                return step(kind, keys=keys, seed=self._label())
            case "fill":
                return step(kind, nodes=chance.sample(up, _FULL_DISKS))
            case "restart" | "lose_catalog":
                return step(kind)
            case "overtaken_repair" | "outdated_repair":
                return step(kind, file=self._put(chance.choice(KEYS), "medium"))
        raise ValueError(kind)

    def _amid(self, moment, fault):
        key = self._chance.choice(KEYS)
        match moment:
            case "repair":
                return step("amid_repair", file=self._put(key, "medium"), fault=fault)
            case "upload" | "commit":
                kind = self._chance.choice(("put", "put_parts"))
                operation = Step(kind, self._put(key, "large").arguments)
            case "stream":
                operation = self._operation("stream", key)
            case "read":
                self._add(self._put(key, "large"))
                operation = step("get", key=key)
            case _:
                self._add(self._put(key, "large"))
                operation = step("recode", key=key, code=next(self._codes))
        self.operations += 1
        passed = self._chance.randrange(3)
        return step("amid", moment=moment, passed=passed, operation=operation, fault=fault)

    def _put(self, key, size=None, code=None):
        if key not in self._stored:
            self._stored.append(key)
        return Step("put", self._file(key, size or next(self._sizes), code))

    def _file(self, key, size, code=None):
        chance = self._chance
        sizes = {
            "empty": 0,
            "streamed": STREAMED_BYTES - chance.randrange(KIB),
            "small": int(2 ** chance.uniform(0, 13)),
            "medium": chance.choice(
                (EXTENT_BYTES, *chance.sample(range(8 * KIB, EXTENT_BYTES), 3))
            ),
            "large": chance.choice(
                (EXTENT_BYTES + 1, *chance.sample(range(EXTENT_BYTES + 1, 3 * EXTENT_BYTES), 3))
            ),
        }
        code = code or next(self._codes)
        return {"key": key, "size": sizes[size], "code": code, "label": self._label()}

    def _label(self):
        self._labels += 1
        return self._labels
