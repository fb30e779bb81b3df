"""The readers of files and of pandas and xarray objects.

Reading has two stages. `formats.load_table` turns a file into a `Table` of named columns. `conversion.to_series` then
decides which columns hold the time, the state and so on, and builds a `Series`. Whatever either stage assumes or leaves
out is added to a list of `notes`, which the user sees when the series is printed.
"""
