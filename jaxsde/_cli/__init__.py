"""This folder is the `jaxsde` command.

`main` and `options` declare the commands and their flags, and `actions` carries them out. `config` reads a model from a
TOML file. `outputs` writes a result's files, two of which are made by `summary_json` and by `report`, with its
`report_text` and `report_pictures`.
"""
