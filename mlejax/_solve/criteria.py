"""The thresholds of the verdict. docs/diagnosis.md tells how they are used.

Values are in units of log-likelihood, and lengths in standard errors unless it says otherwise. An
*extent* is a coordinate's own size, or its travel, or 1 for a logarithm. A power is one of the
working precision's eps.
"""

# ---- Rounding
# Estimates of rounding error can be this many times too small.
NOISE_MARGIN = 30
# Two values differ for certain beyond this, which is still far below anything statistical.
DISTINCT = 1e-4
# A rise that is worth moving for.
MATERIAL = 1e-6
# Two sums of the same terms, or a computed eigenvalue and 0, may be this many ulps apart.
SUM_ULPS = 1000
EIGEN_ULPS = 100
# The lift that lets the information of a ridge be factored.
LIFT_ULPS = 8
# Curvature below so many ulps of its diagonal terms has cancelled.
CANCELLED_ULPS = 32

# ---- The certificate of a regular maximum
# J⁻¹ must keep half of its digits. Variance inflation is at least 1, but for the lift.
INFLATION_POWER, LEAST_INFLATION = -0.5, 0.5
# Beyond this, rounding the position moves it too far for any standard error to mean much.
MOST_BLUR = 0.5
# On an asymptote the information changes by 1 − 1/e in a Newton step, and by more over a probe.
STEP_DRIFT, PROBE_DRIFT = 0.1, 0.3
# Drift per standard error. A faster one may be that of noise, which must first be measured.
DRIFT_RATE = 100
# A step witnesses like Newton's if it is this close to that, in every coordinate.
NEWTON_LIKE = 0.01
# On an asymptote of k rows the slope rounds to 0 where the error is (k·eps)^-½/|log eps| times the
# coordinate. An error of this share of eps^-½ times it, 1,000 in float64, therefore needs a probe.
VAST_ERROR = 1.5e-5
# A logarithm or a logit with this variance has no interval to speak of, and its curvature may be
# only the rounding error of its slope, the same at every probe.
VAST_VARIANCE = 100
# A probe goes this many remaining steps, far enough to see an asymptote's drift. It is never so
# short that the change drowns, nor longer than a quadratic can be expected to hold.
PROBE_STEPS, SHORTEST_PROBE_POWER, LONGEST_PROBE = 4, 1 / 3, 0.5
# Over this many roots of the noise, a quadratic falls by 18 times the noise.
PROBE_BEYOND_NOISE = 6
# The shares by which the gradient, and the value, may miss what the quadratic says. A kink fails.
GRADIENT_MISS, VALUE_MISS = 0.5, 0.25
# An unbounded likelihood: the blur has outgrown this power, or a coordinate this root of the
# largest float, beyond which second derivatives soon overflow. In float32 that root is too near.
EXPLODED_BLUR_POWER, WALL_ROOT, NARROW_WALL = 0.4, 1 / 6, 1e12

# ---- When a search stops
# Noise excuses a gain up to this power at once, and a greater one only when it has stopped falling.
EXCUSED_POWER, STILL_FALLING = 0.5, 0.25
# A pass counts as progress if it rose by so many noise levels, of which it promised a share.
PROGRESS, PROMISED_SHARE = 4, 0.01
# Newton's gain must fall to this share for an idle pass to be forgiven.
SHRINKING = 0.9
# Idle passes, for a method that holds the information and for one that converges linearly.
IDLE_NEWTON, IDLE_OTHER = 8, 40
# Halving crosses the whole range of floating point in fewer trials.
MOST_REFUSED = 2500
# A search that is still going is creeping along a bent valley, which the examination follows.
LONG_SEARCH = 128
# A final step that gains this many times the tolerance changes the value, and so is evaluated.
CLOSING_GAIN = 1000

# ---- The examination
# A basis ages as the search moves, so each round takes only so many steps.
MOST_ROUNDS, STEPS_PER_ROUND = 100, 100
# Newton steps that take a maximum in a bent valley down to the gradient's rounding.
POLISHING_STEPS = 2
# After a move of this share of an extent, what a round saw at its start is stale.
STALE_MOVE = 0.05
# At this blur some standard error is down to a hundred times its parameter's rounding.
BLURRED = 0.01
# A change over an extent so slight that the coordinate may have no effect.
FAINT = 1e-8
# Noise is measured within this of the point: on the steep flanks beyond, it is larger.
NOISE_REACH, NOISE_SPACING_POWER = 0.03, 2 / 3
# It has grown if it is so many times what the terms' size explains.
NOISE_EXCESS = 100
# A curvature, over an extent, of fewer noise levels than this may be the noise's own.
NOISE_CURVATURE = 4e4

# ---- Bounds. There the value is c − a·exp(∓ku), where u is a logarithm or a logit
# Slope and curvature are both about the gain that is left, and their ratio is 1/k, for k up to 6.
NEAR_BOUND, LEAST_OUTWARD_STEP = 1e-2, 0.15
# In u: a travel, or a place, that is clearly towards a bound.
TOWARDS_BOUND, BESIDE_BOUND = 2, 8
# The slope says nothing within so many noise levels after such a travel, or at a logit beyond which
# 1 − p has no digits left.
DROWNED_SLOPE, DROWNED_TRAVEL, SATURATED_LOGIT = 100, 6, 30
# A search that went so far, into so much noise, retreats until the noise is immaterial; but stays
# far enough out to count as drowned.
RETREAT_TRAVEL, RETREAT_NOISE, RETREAT_KEEPS = 10, 1e-5, 7
# A plateau beside a bound has k = ½, 1 or 2. The search leaves it for where its slope shows.
PLATEAU_RATES, VISIBLE_SLOPE = (0.4, 2.5), 1e-3

# ---- Weak directions
# A basis stretches no eigenvalue below the first power, and a column stretched beyond the second is
# lost in rounding: a ridge.
STRETCH_POWER, RIDGE_POWER = 0.8, -0.72
# Directions whose curvature is within this factor of the least are weak too, if it is below 1.
WEAK_RANGE = 100
# The gain, within an extent, below which a point is stationary.
STATIONARY = 1e-5
# Parts of a ray below this share are dropped: they overshoot where a location nears a row.
RAY_PART = 1e-3
# A detour along a bent ridge may lose this much.
DETOUR_FALL = 0.05

# ---- Bent valleys
# A round that takes so many steps without a certificate is creeping.
CREEPING_STEPS = 10
# The moves along a valley, the steps that correct each, and the share of the last that is tried.
MOST_MOVES, CORRECTOR_STEPS, LEAST_STRIDE = 200, 15, 0.02
# In logarithms: the growth of a parameter that one move may make, and that counts as running away.
MOST_GROWTH, CLEAR_GROWTH = 1.4, 0.3
# So many such moves in a row, each for less than the last, make an asymptote.
OUTWARD_MOVES = 4

# ---- Edges
# The barrier falls by this factor at each stage, to a power at which slacks keep their digits.
BARRIER_STAGE, BARRIER_POWER = 100, 0.5
# A row on the edge loses as much of its slack, or at least the root of that; any other loses none.
SHRUNK_SLACK = 0.3
# The share of their slack that those rows keep; and below which their normals are not independent.
SLACK_LEFT_POWER, NORMAL_POWER = 0.2, 0.7

# ---- Which coordinates a status names: their least share
IN_ASYMPTOTE, IN_EXACT_RIDGE, IN_FAINT_RIDGE, IN_RUNAWAY, OF_LARGEST = 0.1, 1e-3, 0.05, 0.3, 0.6
# A change by e to this power is a runaway's, and no settling down.
MANY_ORDERS = 10

# ---- The limiting model
# A direction is regular if its slope, this far to either side, misses the curvature's by less.
LIMIT_REACH, LIMIT_MISS = 0.01, 0.25
# An entry is not identified if directions that are not regular move it by this power of its error.
LOOSE_POWER = 1 / 3

# ---- When named scoring keeps its curvature
# The square of a step's length in standard errors, within which the information is as good as
# constant; and the share of the slope that the step may leave. On an asymptote it leaves 1/e.
SHORT_STEP, SPENT_SLOPE = 2.5e-5, 0.25

# ---- Groups and a border
# The passes in which the groups climb at first, and for each later border. An asymptote takes 30.
GROUP_PASSES, FOLLOWING_PASSES = 200, 50
# After a move of the border they seldom need more than the first of these. A search is given up
# when the passes beyond that add up to the second.
USUAL_PASSES, SPARE_PASSES = 5, 2000
# A gain that falls to this share in a step converges quadratically. An asymptote's falls to 1/e.
QUADRATIC_FALL = 0.01
# Steps of the groups and the border together begin when no group has more than this to gain, and
# go on while they gain what they promise, to within this share.
JOINT_GAIN, JOINT_MISS = 1.0, 0.5
# A step shorter than this power changes no digit of the information that is of any use.
SAME_POINT_POWER = 0.65
# Beyond this gain a group is far from any maximum, and may try steps longer than Newton's.
FAR_GAIN = 30
# The Schur complement is a difference. Past this inflation it is summed again, row by row.
SCHUR_POWER = -0.3
# So often the border is searched again because a group has found higher ground.
ARROW_ROUNDS = 10
# If this share of the groups stall, the border is not searched.
STALLED_GROUPS = 0.1
# A step that gains nothing, and yet moves a coordinate by this share, runs along an asymptote.
ASYMPTOTE_STEP = 1e-3
# The groups take part in a level direction of the border if they leave less of its curvature.
UNDONE = 0.5
# An asymptote has fallen by this share of the way back to 0, or to the start.
WAY_BACK = 63 / 64
# A direction without curvature is a ridge if the value stays level at these shares of an extent.
RIDGE_PROBES = (-4, -0.9, -0.1, 0.1, 0.9, 4)
