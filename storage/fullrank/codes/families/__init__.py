"""The built-in families of codes. Start at `mds`, which is the simplest.

A new family is a module in this folder, and a line in `table`.
"""
