"""The model of the machine, from which the choices of method follow.

Costs are counted in dense entries read, and never timed, so that fits repeat.
"""

import numpy as np

# Entries of X handled at a time: more need fewer calls, and fewer stay in the cache.
BLOCK = 2**18
# Entries that outgrow the cache. From here on a job is worth threads or lost digits,
# and a table is dearer to read than to recompute: less does so for no gain.
LARGE = 2**20
# Entries that may be held only to save time: more speed up larger problems too.
MEMORY = 2**23
# A multiply-add inside a matrix-matrix product costs this: less favours Newton.
GEMM_COST = 0.2
# An iteration's arithmetic costs this for each entry of x and y: more favours Newton.
VECTOR_COST = 60.0
# Python's overhead in an iteration. An X that costs less is not worth any saving.
CALL_COST = 4e5
# Work that nobody waits for, under a second: more buys certainty with time.
AFFORDABLE = 1e9

# glibc hands freed memory back to the system once it exceeds twice the largest block
# yet freed, so each iteration would fault its temporaries in anew, at up to twice the
# time. Freeing one untouched block of 30 MB, as any larger program does, prevents that.
np.empty(30 * 2**20, np.uint8)
