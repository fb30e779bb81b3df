"""The readers of files and of pandas and xarray objects.

Reading has two stages. `formats.load_table` turns a file into a `Table` of named columns. `conversion.to_series` then
decides which columns hold the time, the state and so on, and builds a `Series`. Whatever either stage assumes or leaves
out is added to a list of `notes`, which the user sees when the series is printed.

A *path* is one record of the system. A file can mark its paths by *tracks*, the rows that share a label such as a
particle's id, or by *runs*, blocks of rows that it sets apart, as by repeating its header. In a *wide* table the paths
stand side by side, in columns.
"""
