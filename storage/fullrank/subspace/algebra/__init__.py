"""The algebra under the subspace codes.

Start at `extension`, the field that holds the `spaces` and the `linearized` polynomials. A decoder
uses `interpolation`, and then finds `roots`. `minrank` prunes a list that is too long to try.
"""
