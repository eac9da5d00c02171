"""Records: files that hold every tick of a run.

`csv` and `mcap` each write and read one format. `recorder` writes during a run, `reader` opens a record of
either format, and `replay` runs its readings through a supervisor again. For a recorder, `write_budget`
limits a day's writing, and `dating` follows the wall clock when that is set.
"""
