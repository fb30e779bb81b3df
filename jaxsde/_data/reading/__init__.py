"""Files and labelled objects become a `Table`, and a table becomes a `Series`."""
