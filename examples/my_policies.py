"""Two policies for one satellite, to use as `--policy examples/my_policies.py:patient`."""


def greedy(state):
    """Swap if possible, and otherwise request as much as possible."""
    return "swap" if "swap" in state.actions else max(state.actions, key=len)


def patient(state):
    """Swap if possible, and otherwise request the visible links that hold no pair up to age 3."""
    if "swap" in state.actions:
        return "swap"
    kept = [left for left, _, age in state.segments if age <= 3]
    return state.actions.name(requests=set(state.actions.requestable()) - set(kept))
