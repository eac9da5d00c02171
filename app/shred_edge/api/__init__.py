"""One module for each job that joins several packages, such as training or exporting.

`shred_edge` exports most of these functions, and the commands call them. They live in this folder because a
module `shred_edge.train` would, once imported, replace the function of that name.
"""
