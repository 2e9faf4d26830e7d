"""`python -m aoecheck`."""

from aoecheck.cli import main

main()
