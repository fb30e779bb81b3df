"""Benchmarks of speed and memory, most of them beside a yardstick that is measured in the same run.

Read `shared` first. `whole_fits` and `dimensions` time fits from a new process, `sweeps` and `against_nuts` time the
paper's sampler, `reading` times the reader, and `launches` counts what a sweep asks of a GPU.
"""
