"""The certificate checker. It works in exact rationals and imports no solver."""
