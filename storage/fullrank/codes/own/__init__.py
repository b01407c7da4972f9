"""Codes that users give as a matrix, under names that begin with "own-".

Nothing here keeps a list of names. A code is made from its definition, which a cluster's catalog
holds, or from the label that each of its pieces carries.
"""
