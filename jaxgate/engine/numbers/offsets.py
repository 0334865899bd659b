"""Where each use of random bits begins among the 2^16 numbers of a round. No two uses may overlap.

To move one gives other walkers for the same key. The gate's visit takes the last numbers of the round.
"""

NUMBERS_A_ROUND = 2**16
A_GROUP = 2**9  # Each group of steps has a stretch of this length, from 0 on.
DECIDING = 2**15  # The hops that the table left undecided.
SUMMING = 2**15 + 1  # The time of the counted steps.
DWELLING = 2**15 + 2**8  # The wait on a target.
RECENTRING = 2**15 + 2**10 - 2  # The first move of a leg on an unbounded lattice.
INTERRUPTING = 2**15 + 2**10  # The events that come between hops.
SPARE = 2**15 + 2**11  # The round leaves 2^10 numbers to the recorder and to the backward pass.
OF_TIMING = 2**15 + 2**12  # From here on, a stepper's own timing may draw what it needs.
