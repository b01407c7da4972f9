"""The `fullrank` command. Its interface is its flags; the modules here are internal.

Start at `main`, which registers the `commands`.
"""
