"""One measurement, in a process of its own: `python contenders.py NAME KEYWORDS_AS_JSON`.

Each contender does its imports and returns the work to time, model building included. The
peers use nothing of aoecheck, and all aim at a relative 1e-6.
"""

import json
import resource
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

SKY, ALWAYS = [[0.3, 0.7], [0.3, 0.7]], [[0, 1], [0, 1]]
EXAMPLES = Path(__file__).parent.parent / "examples"
REPEAT_SECONDS, MOST_REPEATS = 5.0, 50


def flat_model(cutoff, cap, p_link):
    """Transitions by state and action, each row's state, and each row's cost."""
    import numpy as np
    from scipy import sparse

    shape = (cap, cutoff + 1, cutoff + 1, 4)
    aoe, m1, m2, seen = np.indices(shape).reshape(4, -1)
    later, sky = np.minimum(aoe + 1, cap - 1), np.kron(SKY, SKY)

    def link(age, asked):
        older = np.where((age > 0) & (age < cutoff), age + 1, 0)
        return [(p_link, 0 * age + 1), (1 - p_link, 0 * age)] if asked else [(1.0, older)]

    swap = [(0.8, np.clip(m1 + m2 - 1, 0, cap - 1), 0, 0), (0.2, later, 0, 0)]
    actions = [((m1 > 0) & (m2 > 0), swap)]
    for asked in range(4):
        outcomes = [
            (p * q, later, a, b) for p, a in link(m1, asked & 2) for q, b in link(m2, asked & 1)
        ]
        actions.append((seen & asked == asked, outcomes))
    blocks = []
    for allowed, outcomes in actions:
        targets = [
            np.ravel_multi_index((*after, 0), shape)[allowed, None] + np.arange(4)
            for _, *after in outcomes
        ]
        chances = [p * sky[seen[allowed]] for p, *_ in outcomes]
        starts = np.arange(allowed.sum() + 1) * 4 * len(outcomes)
        parts = (np.hstack(chances).ravel(), np.hstack(targets).ravel(), starts)
        blocks.append(sparse.csr_array(parts, shape=(allowed.sum(), len(aoe))))
    owner = np.concatenate([np.flatnonzero(allowed) for allowed, _ in actions])
    order = np.argsort(owner, kind="stable")
    return sparse.vstack(blocks, format="csr")[order], owner[order], aoe[owner[order]] + 1.0


def scipy_rvi(**size):
    import numpy as np
    import scipy.sparse  # noqa: F401

    def work():
        moves, owner, cost = flat_model(**size)
        first, bias = np.unique(owner, return_index=True)[1], np.zeros(moves.shape[1])
        while True:
            change = np.minimum.reduceat(cost + moves @ bias, first) - bias
            if np.ptp(change) <= 1e-6 * change.min():
                return change.mean()
            bias += change - change[0]

    return work


def plain_lp(**size):
    import numpy as np
    from scipy import optimize, sparse

    def work():
        moves, owner, cost = flat_model(**size)
        leaves = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        balance = sparse.vstack([leaves - moves.T, np.ones((1, len(owner)))])
        return optimize.linprog(cost, A_eq=balance, b_eq=np.append(np.zeros(moves.shape[1]), 1)).fun

    return work


def mdpsolver(**size):
    import numpy as np
    import scipy.sparse  # noqa: F401
    from mdpsolver import model

    def work():
        moves, owner, cost = flat_model(**size)
        first = np.append(np.unique(owner, return_index=True)[1], len(owner))

        def split(items, starts):
            return [
                items[a:b] for a, b in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)
            ]

        solver = model()
        solver.mdp(
            rewards=split((-cost).tolist(), first),
            tranMatProbs=split(split(moves.data.tolist(), moves.indptr), first),
            tranMatColumns=split(split(moves.indices.tolist(), moves.indptr), first),
        )
        solver.solve(criterion="average", tolerance=1e-5, parallel=False)
        bias = -np.array(solver.getValueVector())
        return (np.minimum.reduceat(cost + moves @ bias, first[:-1]) - bias).mean()

    return work


def storm_on(path, constants):
    import stormpy

    def work():
        program = stormpy.parse_prism_program(path)
        asked = stormpy.parse_properties('R{"aoe"}min=? [LRA]', program)
        program, asked = stormpy.instantiate_constants(program, constants, asked)
        built = stormpy.build_model(program, asked)
        return stormpy.model_checking(built, asked[0]).get_value(built.initial_states[0])

    return work


def storm(cutoff, cap, p_link):
    return storm_on(
        Path(__file__).with_name("compact.prism"), f"CUTOFF={cutoff},CAP={cap},P={p_link}"
    )


def solving(scenario):
    from aoecheck import solve

    def work():
        result = solve(scenario)
        assert result.verdict == "verified"
        return result.value, result.states

    return work


def ours(cutoff, cap, p_link):
    from aoecheck import Scenario

    return solving(Scenario(p_link, 0.8, cutoff, cap, [SKY, SKY]))


def orbit():
    return solving(EXAMPLES / "orbit.toml")


def slow_sky(stay_slots):
    from aoecheck import Scenario

    sky = [[1 - 0.01 / stay_slots, 0.01 / stay_slots], [1 / stay_slots, 1 - 1 / stay_slots]]
    return solving(Scenario(0.3, 0.8, 10, None, [sky, sky]))


def chain_scenario(links, cutoff, cap):
    from aoecheck import Scenario

    return Scenario(0.6, 0.9, cutoff, cap, [SKY, *[ALWAYS] * (links - 2), SKY])


def our_chain(**size):
    return solving(chain_scenario(**size))


def storm_chain(**size):
    from aoecheck import export

    export(chain_scenario(**size), "chain.prism")
    return storm_on("chain.prism", "")


def simulation():
    from aoecheck import simulate

    return lambda: simulate(EXAMPLES / "mostly-visible.toml", slots=4_000_000).slots_per_second


def command(arguments):
    """A whole process, from start to exit."""
    import subprocess

    def work():
        for old in Path().glob("*.csv"):
            old.unlink()
        line = [sys.executable, "-m", "aoecheck", *arguments, "--json"]
        return json.loads(subprocess.run(line, capture_output=True, check=True).stdout).get("value")

    return work


def main():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        work, times = globals()[sys.argv[1]](**json.loads(sys.argv[2])), []
        while sum(times) < REPEAT_SECONDS and len(times) < MOST_REPEATS:
            started = time.perf_counter()
            value = work()
            times.append(time.perf_counter() - started)
    who = resource.RUSAGE_CHILDREN if sys.argv[1] == "command" else resource.RUSAGE_SELF
    megabytes = resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    value, states = value if isinstance(value, tuple) else (value, None)
    print(
        json.dumps(
            {"seconds": min(times), "megabytes": megabytes, "value": value, "states": states}
        )
    )


if __name__ == "__main__":
    main()
