"""This folder saves fits and checkpoints, and checks them when they are read back. `docs/format.md` gives the format.

A saved value is a *tree* of JSON and a set of named arrays, to which the tree refers. A *schema* says what may stand at
each node of the tree. Read in this order:

1. `kinds`: the building blocks of a schema, each of which can write, read and check one kind of node.
2. `trees` and `migrations`: from a value to its tree and back, and from an older format's tree to the present one.
3. `schema`, `rules` and `fit_file`: what a saved fit holds, how its fields must agree, and the netCDF file.
4. `checkpoint_schema`, `checkpoint_rules` and `checkpoint`: the same for the folder from which a run resumes.
5. `effect_rules`: the checks of the effects' parameters in both, which follow from what each effect declares.
6. `legacy`: the flat vectors in which formats 2 to 4 kept those parameters.
"""
