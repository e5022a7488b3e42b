"""Exported plant history: lines -> `table` -> `matching` -> `series` -> `steady` readings -> `learning`."""
