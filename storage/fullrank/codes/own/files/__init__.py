"""Reading a user's matrix, as people write it and as programs print it. Start at `source`.

A wrong reading nearly always gives a valid code, only not the user's. So whatever a file says of
its matrix is either understood or refused, and a refusal gives the line that would settle it.
"""
