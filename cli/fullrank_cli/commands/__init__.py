"""The sub-commands, which `main` registers.

Every module here is loaded for `--help`, so each imports numpy, the codes and the gateway
(but for its settings) only inside its functions.
"""
