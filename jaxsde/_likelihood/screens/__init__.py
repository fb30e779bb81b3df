"""Cheap screens on a regression of a record's steps. They propose effects, and run no filter.

A plain diffusion passes through them in milliseconds, and compiles nothing. `screen` is the way in.
"""
