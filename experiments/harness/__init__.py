"""The harness runs studies, keeps their results, and writes each table with the commit and hardware that it came from.

Read `study` (what a study is), `origin` (which code and machine a result came from), `worker` (the process of one
study), `pages` (tables and their stamps in the docs) and `command`, which joins them. None of them imports JAX at the
top, so the command's own process holds no device and little memory while a study is timed.
"""
