"""Constants of the format that the kernels, the model files and training share (docs/specification/format.md)."""

# Probability tables
PRECISION = 24
TOTAL = 1 << PRECISION
DIRECT = 32  # folded symbols below this are their own token
TOKENS = DIRECT + 27 * 4  # above it, four tokens an octave up to 2**32
SCALES = 120
SCALES_PER_OCTAVE = 6
SMALLEST_SCALE = -6  # log2, in steps
SHAPES = 4
VARIANTS = 4  # tables of one scale and shape: by quantiser (trellis), or by the mean's fraction (exact)
TABLES = SCALES * SHAPES * VARIANTS

# Values are integers in 1/UNIT of the quantiser's step.
UNIT = 64
VALUE_LIMIT = 1 << 20
PREDICTOR_LIMIT = (1 << 16) - 1
GATE_LIMIT = 511  # gates are in 1/256
ACTIVATION_LIMIT = 1023  # activations are in 1/64, weights in 1/256

# A level has three subbands. Each is coded in four passes, one for each corner of a 2 × 2 cell.
PHASES = ((0, 0), (1, 1), (0, 1), (1, 0))
PASSES = 12
MARGIN = 2  # cells of zeros around every plane
GUIDES = 6

# Planes of the context stack. These groups hold one plane for each pass:
VALUE = 0  # this component, as decoded
RESIDUAL = 12  # the same, less the predicted mean
VALUE_1, RESIDUAL_1 = 24, 36  # the previous component
VALUE_2, RESIDUAL_2 = 48, 60  # an earlier one
GUIDE = 72  # four planes for each guide of the current subband
# and these one plane each:
ENERGY = GUIDE + 4 * GUIDES  # magnitudes of this component's residuals so far, by cell
ENERGY_1 = ENERGY + 1  # of the previous component's
ENERGY_PAST = ENERGY + 2  # of all before that, decaying
REGRESSION = ENERGY + 3  # for each of the two references: slope × value, slope × residual, fit
INSIDE = REGRESSION + 6
LEVEL = INSIDE + 1
COMPONENT = INSIDE + 2
HINT = INSIDE + 3
PLANES = HINT + 1
