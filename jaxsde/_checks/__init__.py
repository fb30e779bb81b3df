"""This folder looks for what speaks against a fit: in its residuals, and in its chains. `docs/checks.md` lists it all.

Read in this order:

1. `residuals`: the standardised one-step residuals, which are independent and normal if the model holds.
2. `finding`: what a check reports, and the rules that all checks share.
3. `checks`: the list of checks. Those for artefacts of the instrument are in `stamps`, `wrapping`, `pixel_locking` and
   `hum`. The others are in `correlation`, `resolution`, `tails`, `noise_change` and `drift_change`.
4. `long_run`, which compares the record with simulations of the fit.
5. `convergence`, which stands apart: R-hat and the effective sample size.
"""
