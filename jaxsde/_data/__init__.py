"""Turn the user's files, arrays and tables into a checked `Series`. Nothing here traces with JAX or fits a model.

Read the modules in this order:

1. `series`: the `Series` and its increments. It leans on `angles`, for periodic coordinates, and on `even`, which holds
   the time steps of a very long path in no memory.
2. `objects`: the entry point for data in memory. It hands plain rows to `arrays`, and a table that carries its own
   times to `reading`, the folder that reads files.
3. `joining`, `inputs` and `striding`: several series as one, measured inputs, and a longer time step.
4. `derived`: the search for a column that is only a finite difference of another.
5. `displacements`: the mean squared displacement.
"""
