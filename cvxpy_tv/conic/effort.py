"""The unit in which work is estimated, so that no choice depends on a clock and runs repeat.

*Effort* is counted in flops of a large matrix product. Other work counts as the flops that take as
long, which was fitted to about a factor of two. Only comparisons of efforts matter.
"""

# A millisecond on the machine of the fit, to write the cost of Python's calls in.
MILLISECOND = 2.5e7
# One pass of NumPy over an entry of a large array.
PASS = 30.0
