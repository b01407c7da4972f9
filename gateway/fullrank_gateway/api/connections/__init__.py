"""Clients' connections. uvicorn speaks HTTP on them, and this package adds the guards it lacks.

Start at `connection`, which stands between a socket and uvicorn. `request_limits` refuses bad
requests, `writer` drops clients that stop reading, and `registry` limits the connections' number.
"""
