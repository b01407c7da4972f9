"""Codes that users give as a matrix, under names that begin with "own-".

Start at `code`. `files` reads a matrix, `design` makes a code of it, and `study` reports on that.

Nothing here keeps a list of names. A code is made from its definition, which a cluster's catalog
holds, or from the label that each of its pieces carries.
"""
