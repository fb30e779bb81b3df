"""This package turns a series and a model into the jobs that sample the posterior, or into a penalised problem.

`plan.make_plan` is the entry point for sampling, and `map_plan.map_plan` for a MAP estimate. A *pilot* is a rough
estimate of the SDE, about which a likelihood is linearised. `rounds` finds one for a directly observed diffusion, and
the folder `hidden` finds one where the state is hidden and must be filtered. That folder also chooses the *effects*:
the ways, such as measurement noise or jumps, in which a series differs from a directly observed diffusion.
"""
