"""The sub-commands, which `main` registers.

Every module here is loaded for `--help`, so each imports numpy, aiohttp, the codes and the
gateway (but for its settings) only inside its functions. A command that calls a gateway is async,
and `arguments.cluster.cluster_command` runs it.
"""
