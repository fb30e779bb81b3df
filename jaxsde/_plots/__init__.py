"""This folder holds the functions of `jaxsde.plots`.

`equation` plots the fitted equation against the state, `record` plots against time, and `diagnostics` plots residuals
and chains. `long_run` has the report's plots of the record beside its replicates. `canvas` has what they share.
"""
