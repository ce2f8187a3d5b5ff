"""Thresholds that follow from double precision, whatever the method."""

#: Just above the least normal float. It keeps a logarithm or a quotient of zero finite.
TINY = 1e-300
#: A number between this and its reciprocal can be squared, and multiplied by one more like it.
SMALL = 1e-100
#: The exponential of this is about the largest such number.
MAX_LOG = 200.0
#: Relative errors: of a few operations, of a sum or a transform of some thousand terms, and of a
#: difference that a long calculation should have made zero.
ROUNDING, SUM_ROUNDING, NOISE = 1e-15, 1e-14, 1e-13
#: A number is moved by this share to stand on one side of a step, in a function or in a count that
#: is rounded up. That is far above rounding, and far below any cell.
BESIDE = 1e-9
#: Times and growths are rounded to this many ticks in a unit to be keys, so that steps which
#: differ only by rounding share an operator.
TICKS = 1e13
