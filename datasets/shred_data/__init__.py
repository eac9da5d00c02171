"""Reads users' logs and arrays as episodes: the readings and the expert's commands at each step.

Start at `dataset.read_demonstrations`. From the top, the layers are:

- `dataset` finds the files, checks that their episodes agree, and splits them for training.
- `load` chooses a reader by the file's suffix, and says how to add a format.
- `from_table` and `from_arrays` turn what a reader returns into `Episode`s.
- `formats/` has one reader for each file format.
- `tables/` has what all logs share: headers, numbers, time and resampling.

`pod` and `offline_errors` compute on episodes. Nothing here imports torch, so a board can use it.
"""
