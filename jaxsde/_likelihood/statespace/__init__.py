"""The state-space engine: the likelihood of an SDE that is read through a `Form`, by a Gaussian filter.

It knows no effect by name. Read it in this order:

    model, grid         What is filtered: the model, and the record cut into substeps.
    predict, update     The two halves of one substep. `step` joins them, and is the one place where a density is made.
    blocks, passes      The scan along a record, on blocks of it side by side.
    smoother, history   The passes backward, for the state and for the events and the volatility.
    sensitivities       The derivatives of a pass, which `linearisation` and `regressions` turn into regressions.
"""
