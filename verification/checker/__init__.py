"""The certificate checker: all that a sceptic must trust. It imports no solver.

Start with checking.py. docs/proofs.md gives the argument, and an order in which to read the rest.
"""
