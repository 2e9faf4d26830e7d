"""The nested policy of Iñesta, Vardoyan, Scavuzzo and Wehner (arXiv:2207.06533), for five nodes.

aoecheck evaluate examples/inesta.toml --policy examples/inesta_nested.py:nested \\
    --objective delivery-time
"""


def nested(state):
    """Swap wherever possible, except that with all four links held only the nodes 2 and 4 do."""
    if len(state.segments) == 4:
        return "swap_2_4"
    return max(state.actions, key=len)
