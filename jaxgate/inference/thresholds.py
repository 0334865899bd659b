"""Every threshold that chooses how a likelihood is evaluated."""

# Compression of the data.

# The most that compression, or a projected chain, may change a log-likelihood. It moves the end of an
# interval by a two-thousandth of its reach.
ACCURACY = 2e-3
# The terms themselves err by this much for each observation, which no finer rule would remove.
NOISE_OF_A_LAW = 1e-7
NOISE_OF_A_SAMPLE = 1e-4
# Where two rules disagree, the ranges are narrowed by this factor. A fit keeps the narrower ranges for
# hundreds of evaluations, so it takes the smallest steps. Under `jit` there is only one finer rule.
NARROWING_IN_A_FIT = 3
NARROWING = 4
NARROWING_UNDER_JIT = 32
# The difference of two survival values loses its digits in a frame this short, relative to its time.
NARROW_FRAME = 1e-4

# A chain, in its own states or projected.

SMALL_CHAIN = 80  # Up to this many states, to square the chain costs less than to build a basis.
LARGEST_DENSE = 600  # With more coordinates, to square them costs more than to invert the transform.
FIRST_DEPTH = 3  # So many vectors at each pole nearly always reach `ACCURACY`.
# A projection is checked against one that is this many times as deep. So it pays only for a chain that is
# larger than that one.
DEEPENING = 1.5

# Compiled programs.

# Terms are inverted this many at a time, so that one program serves all data. A formula costs far less.
TERMS_AN_INVERSION = 32
TERMS_A_FORMULA = 1024
# The terms of a chain are padded to a multiple of this, so that data sets and fits share programs.
TERMS_A_BLOCK = 24
# So many transitions cost next to nothing to differentiate, and a fit with no gate then shares the program.
FEWEST_CHANGES = 256
# Up to this many parameters, a value alone comes from the law's program for slopes, because those cost less
# than a second compilation. The slopes of a chain's rates cost almost nothing, up to `MOST_PROFILED`.
MOST_SPARE_SLOPES = 4
# With more parameters, forward derivatives and a profile of each cost too much, and Optax takes over.
MOST_PROFILED = 30
