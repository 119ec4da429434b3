"""When two times count as one. Both tolerances are relative."""

# Reading merges times this close, as R's survival does. It also absorbs the rounding of a
# difference of two times, such as a second gap.
TIME_TOLERANCE = 1.5e-8
# A time that is asked for, times this factor, reaches an observed time that it misses by rounding.
WITHIN_ROUNDING = 1 + 1e-12
