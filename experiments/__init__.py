"""Long studies, each of which measures one table or figure of the docs.

`python -m experiments`, from the root of the repository, runs them all; `--help` gives its options.

Read `catalogue` first, which lists the studies, and then the module of any one of them. `systems`, `records`,
`eventful`, `faults` and `paper_models` simulate the series that the studies fit, and `peers`, `sfi_on_records` and
`dense` hold the methods that jaxsde is compared with. `harness` runs the studies and writes their tables.
"""
