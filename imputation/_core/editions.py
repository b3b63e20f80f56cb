"""The editions of the defaults: the rules by which column kinds and the model are chosen.

A checkpoint holds chains but not those choices, so it must resume under the edition that began it.
A change to the defaults that alters a table's encoding or model therefore starts a new edition.

1. Every table goes to one of the three mixtures.
2. `SequentialRegression` is the usual model. Percentages, shares, one-hot sets and identifiers are
   recognised by their values, and a column's inferred bounds hold in strata and under every rule.
"""

EDITION = 2
