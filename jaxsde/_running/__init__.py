"""This folder runs the Markov chains of any sampler. It knows no sampler by name, and no statistics.

A *job* is a sampler, its design (what it needs of the data and the prior) and a starting state. A *sweep* is one step
of a sampler. A *chunk* is the sweeps that run between two returns to Python, where progress is shown and checkpoints
are written. Read in this order:

1. `programs`: the compiled code that runs a chunk for a group of chains.
2. `chains`: the groups of chains, and their places on threads, devices and processes.
3. `sampling`: a whole run, chunk after chunk.
"""
