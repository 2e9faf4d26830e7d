"""What the optimum gains over swapping as soon as possible, as the chain grows."""

import sys

import aoecheck

GROUND, SPACE = [[0.3, 0.7], [0.3, 0.7]], [[0, 1], [0, 1]]

print("links  optimal   greedy      wur  gain")
for links in range(2, int(sys.argv[1]) + 1 if sys.argv[1:] else 6):
    visibility = [GROUND, *[SPACE] * (links - 2), GROUND]
    chain = aoecheck.Scenario(p_link=0.6, p_swap=0.9, cutoff=3, visibility=visibility)
    (row,) = aoecheck.sweep(chain, {"cutoff": [3]}).rows
    gain = 1 - row["optimal"] / min(row["greedy"], row["wur"])
    print(f"{links:5} {row['optimal']:8.3f} {row['greedy']:8.3f} {row['wur']:8.3f} {gain:5.0%}")
