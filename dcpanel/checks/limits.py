"""Every limit of `check()`, and where it came from. docs/checks.md explains them to users.

"By simulation" means that the limit was chosen on the designs of benchmarks/stress_designs.py, so
that sound fits seldom fail and unsound ones seldom pass. benchmarks/verdicts.py measures both.
"""

from typing import NamedTuple

# A bias, in standard errors
LARGE_BIAS = 0.8  # a 95% interval then covers 87%
CLEAR_OF_ZERO = 3.0  # chance goes so far once in 370 draws
CLEARLY_SIGNIFICANT = 0.01  # for a joint test, so that one sound fit in a hundred fails


class MoveLimit(NamedTuple):
    """How far an estimate may be from that of another fit. A failure exceeds both."""

    size: float  # in the estimate's standard errors
    clarity: float  # in those of the move itself, since two sound estimators differ by chance


# By simulation. A factor that the residuals show is likelier to matter than one that is spare.
LIKELY_MOVE = MoveLimit(0.6, 1.5)
MOVE_TO_CCE = MoveLimit(0.6, 2.0)
OTHER_MOVE = MoveLimit(LARGE_BIAS, 2.5)

# Standard errors

WIDENING = 1.25  # a 95% interval that is too short by this factor covers 88%
LARGE_CD = 4.0  # a standard normal exceeds it once in 30,000 draws

# Instruments

POOLED_F = 10.0  # Staiger and Stock's (1997) rule of thumb
FEWEST_WEAK = 5  # entities without a first stage, to measure their mean's noise; by judgement
INSTRUMENTS = 0.5  # per period, or per entity if the slopes are pooled; by simulation
REJECTING = 0.2  # of the entities; four times the level, as their tests are not independent
USUALLY_SPARE = 0.75  # of the periods; with less, the F needed grows with the cube, by simulation
HOPELESS = 1.7  # the strength needed over that found; below it, a second look decides
HARMLESS = 0.9  # standard errors between 2SLS and Fuller's estimator; by simulation
CLEARLY_STRONGER = 1.5  # times, for an instrument's log to be advised; by judgement
FEW_CELLS = 0.01  # of a wild instrument hold nine tenths of its variance; a normal one needs 44%

# Factors

FEWEST_ENTITIES = 10  # to compare with each other; with fewer, each is much of their average

PAIRS = 200  # to look at for sector factors; more would cost time that grows with N squared
MOST_CANDIDATES = 10_000  # for a partner when all are paired, which then takes as long as a fit

# Pooled slopes

MATERIAL = 0.05  # of a slope; by judgement, a smaller difference changes no conclusion

# Timing, by judgement. A term's lag or lead must pass all three limits.

CLEARLY_OFF = 4.0  # standard errors
FAR_MORE = 4.0  # times what the term itself explains
MUCH = 0.1  # of the variance of the mean residual
SLOW = 0.5  # a term with more autocorrelation is no return, and is left alone

# Dynamics

EXPLOSIVE = 0.1  # of the entities; ten times the level of each one's test
MOST_KEPT = 0.8  # of the entities, for a remedy that drops the rest to be advised; by judgement

# Stage 2

TWINS = 0.9  # by judgement, candidates that correlate so much stand in for each other
FEWEST_PERIODS = 20  # by judgement; with fewer, only a correlation above 0.44 is significant
RESAMPLES, MOST_MISSES = 10, 3  # by simulation, in benchmarks/stage2.py

# Standard errors by which a weak term's bias would move another, were that term's correlation with
# the error 0.7. Beyond this, the other has no interval either.
PASSED_ON = 2.0
