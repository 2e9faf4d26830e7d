"""Slots played in a second, by the simulator and by the environment."""

import time

BASELINES = ("greedy", "wur", "wur-idle", "nested")
TARGET_LINKS = 16
TARGET = 100_000  # slots a second, for each baseline


def chain(links):
    from aoecheck import Scenario

    sticky = [[0.65, 0.35], [0.15, 0.85]]
    visibility = [sticky, *[1] * (links - 2), sticky]
    return Scenario(p_link=0.6, p_swap=0.95, cutoff=4 * links, visibility=visibility)


def swap_soon(state):
    swaps = state.actions.swappable
    return state.actions.name(swaps, state.actions.requestable(swaps))


def simulated(scenario, policy, slots):
    """The second run, so that compiling is left out."""
    from aoecheck import simulate

    for length in (min(slots, 50_000), slots):
        started = time.perf_counter()
        simulate(scenario, policy, slots=length, tau=scenario.cutoff, prove=False)
    return slots / (time.perf_counter() - started)


def stepped(scenario, steps):
    """With the action that does as much as is allowed."""
    from aoecheck import make_env

    env = make_env(scenario)
    space = env.action_space
    everything = space.nvec - 1 if space.shape else space.n - 1
    env.reset(seed=0)
    started = time.perf_counter()
    for _ in range(steps):
        env.step(everything)
    return steps / (time.perf_counter() - started)


def simulation_speed():
    header = ["links", *BASELINES, "a function", "the environment"]
    print(f"\n| {' | '.join(header)} |\n| {' | '.join('---' for _ in header)} |")
    for links in (2, 4, 8, 16, 32):
        scenario = chain(links)
        speeds = [simulated(scenario, name, 1_000_000) for name in BASELINES]
        if links == TARGET_LINKS:
            slowest = min(speeds)
        speeds += [simulated(scenario, swap_soon, 50_000), stepped(scenario, 20_000)]
        print(f"| {links} | {' | '.join(f'{speed:,.0f}' for speed in speeds)} |", flush=True)
    print("\n| target | measured | |\n| --- | --- | --- |")
    target = f"each baseline on {TARGET_LINKS} links: {TARGET:,} slots a second"
    print(f"| {target} | {slowest:,.0f} or more | {'met' if slowest >= TARGET else 'MISSED'} |")


if __name__ == "__main__":
    simulation_speed()
