"""The thresholds by which the package judges data, each with its reason.

They act while a specification is chosen, and while notes and intervals are reviewed. None is read
when a saved fit is solved again, so changing one cannot break a file. Read them as
`thresholds.NAME`, so that a simulation can vary them.

The heading of each group names the script in tests/validation that shows how it behaves.
Tolerances and the constants of a formula stand beside their code, and size limits in
limits.py.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

# Whether the data contradict the design. Script: notes.
COUNT_NOTE_P = 1e-4  # of the number sampled, given the stated fraction
COUNT_REFUSAL_P = 1e-6
WEIGHT_TOTAL_Z = 4.5  # weights that miss the table's size by more stand for another population
WRONG_WEIGHTS_P = 1e-5  # of the working model's two fits; every design is tested, so it is small
NOT_BY_CHANCE_P = 1e-9  # for a value that stands for "not measured"; only certainty may refuse
EXTREME_WEIGHT = 20  # times the mean of weights=; one subject can then decide a variance
UNEXPLAINED_CHANCES = 0.1  # of the log weights' variance; latent() may then lack a variable

# Whether controls were matched too closely for weights. Script: nested.
NEVER_DRAWN = 0.75  # their expected cases over the root of all cases; IPW is then 0.4 SE off

# Whether missing values depend on the outcome or the sampling. No script measures these.
MISSING_NOTE_P = 1e-3
MISSING_REFUSAL_P = 1e-4
MISSING_DIFFERENCE = 0.02  # between two shares; a large cohort makes any difference significant

# A laboratory's batches. Script: assays.
LATE_CASES_P = 3e-3  # of the cases outside the subcohort against those inside, over all variables
LATE_CASES_SHIFT = 0.05  # in SDs; it moves a coefficient per SD by about as much
# Cases with other detection limits than non-cases: surely, and then for each limit, possibly.
UNEQUAL_LIMITS_Z = 3.3, 1.5
HIDDEN_LIMIT_P = 1e-5  # of no case, or no non-case, among the lowest values that were measured
BLANKS = 0.4, 3.0  # of the cases have a value, and times as often as non-cases: a sample, it seems
WELLS_PER_BATCH = 15  # with m of them, batch_adjusted() overstates a coefficient by 1 / (m - 1)

# What a row stands for. Script: clusters.
CONTINUED_ROWS = 5  # that start when another ends; fewer could do so by chance
ROWS_OF_ONE_SUBJECT = 10  # followed at once, as for several outcomes; more are several people

# How times are read. Script: hard_cohorts, in whole years.
TIED_SHARE = 0.005  # of the rows at one time, which a smooth baseline would visibly miss
COARSE_SHARE = 0.15  # of the rows at one time, which biases the coefficients too
EARLY_ENTRY = 0.01  # of the follow-up; the risk before so early a first entry is negligible

# Values that look like mistakes or codes. Script: hard_cohorts, with codes and outliers.
SUSPECT_STEPS = 3.5  # a gap of fewer usual steps is part of a scale, as in 1, 3, 9
SUSPECT_SHARE = 0.01  # of the rows; a more common value is real, unless it is a typical code
SUSPECT_ZEROS = 0.1  # of the rows; more zeros are a real group, such as non-smokers
FAR_OFFSET = 5.0  # a factor of 150 in the hazard

# Working models. Script: hard_cohorts, with skewed auxiliaries; and robustness.
WILD = 6.0  # robust standard deviations, which normal data never reach
TAIL_MARGIN = 4.0  # the log-likelihood by which normal scores must beat the values as given
WORKING_SHARE = 0.2  # of a working coefficient's information, that one extreme subject may hold
PER_WORKING_TERM = 10  # subjects, or draws; with fewer, estimating the gain costs over 10%
# What is left between two working models that share terms is largely noise, of relative variance
# 1 / m for m subjects sampled by chance. A later model must add NEW_VARIANCE / m, or a tenth.
NEW_VARIANCE = 20

# Learnt auxiliaries. Script: learnt_auxiliary.
RANKS_MARGIN = 0.01  # in R², by which normal scores must win; with normal data they seldom do

# The baseline and the likelihood. Scripts: robustness; hard_cohorts, with strata.
EVENTS_PER_INCREMENT = 5  # a richer baseline with fewer follows single events
AIC_MARGIN = 2.0  # the log-likelihood by which it must beat the paper's cubic, beyond AIC
SHARED_VISITS = 16  # with no more distinct times, the baseline can be free at each
POOR_BASELINE_P = 1e-4  # at which a flexible baseline surely fits better
MATERIAL_SHIFT = 0.25  # in standard errors; a smaller bias leaves the coverage above 0.94
MATERIAL_RISK = 0.01, 0.05  # a change in a risk: outright, or as a share of the largest risk
SPARSE_STRATA = 20  # cases in each; with fewer, a stated baseline would bias the coefficients
MANY_STRATA = 5
STRATUM_BIAS = 1.3, 0.35  # over the stratum's size: the relative bias of IPW, and of the update
WORST_STRATUM_BIAS = 0.15

# Histories and periods. Script: changing.
FIRST_VISIT = 0.05  # of the events; before so few are found, the hazard's shape is unseen
EARLY_CHANGES = 10, 0.05  # cases with a change before then: per stratum, and of all with a change
EARLY_EFFECT_P = 0.01  # changes with no effect neither show that shape nor need it
EARLY_SHAPE_P = 0.01  # at which that shape is likely to bias a stated baseline's coefficients
NEAR_A_VISIT = 0.05  # of the follow-up; the data cannot place events around a cut further away

# Whether a history is on another time scale. No script measures these.
SUBJECTS_WITH_CHANGES = 10  # fewer show no pattern
CHANGES_INSIDE = 0.02  # of the changes; with fewer during follow-up, the origin is another
CROWDED_START = 0.9, 0.01  # so many changes in so little of the follow-up suggest a larger unit
OUTLASTING = 0.05  # of the subjects, whose history may outlast their follow-up all the same
SEEN_LATER = 0.2  # of the censored, whose history may go on after their last visit
NEAR_THE_END = 0.75  # of the longest follow-up, which a history on its scale should reach

# Intervals that rest on few subjects. Script: hard_cohorts, with rare exposures.
FEW = 5  # cases, or sampled non-cases; so few squares cannot estimate a variance
FEW_SUBJECTS = 30  # in the whole fit
CASES_PER_TERM = 4  # with fewer, estimates are biased away from zero
LONG_LEVER = 1 / 3  # of the typical lever; a subject with a shorter one hardly counts
MATERIAL_SIDE = 1 / 3  # of a coefficient's information, which makes a side worth counting
DECIDING_SIDE = 0.75  # of it, from which a side decides the coefficient alone
NOTABLE_SUBJECT = 0.25  # of it, held by one subject: the sandwich is then too small
DOMINANT_SUBJECT = 2 / 3  # of it, held by one subject: no variance can be trusted
SELF_FITTED = 0.9  # the leverage at which a subject decides its own fitted risk
UNKNOWN_SHIFT = 2.0  # how far off the log risk of a group with no interval may be
MOSTLY_UNSUPPORTED = 2 / 3  # of a variance; an interval with more is withheld

# Unsampled non-cases in the tail of a covariate. Script: skew.
MISSED_VARIANCE = 0.15  # of a variance; a sandwich of normal data often falls short by this much
STEADY_LEVER = 0.99  # of a coefficient's information lies between subjects, unless its term changes

# Whom a summary describes. Scripts: later_risks, manuscript.
RISK_LEFT_OUT = 0.02  # of a risk; groups whose first entries differ by more share the later start
NOTABLE_RISK_LEFT_OUT = 0.1  # first entries that differ only by chance seldom leave out more
UNEVEN_Z = 4.0  # a column that is missing so much more outside the sample was measured inside it
NEARLY_ALL = 0.9  # of the non-cases; an assay that they have was meant for everyone
ENRICHED = 1.5  # times as often in cases; a subgroup's higher risk seldom does this to its assay
UNEQUAL_CHANCES = 1.5  # between two sampled non-cases; Table 1 then says that they are selected
UNEVEN_GROUPS = 0.15  # between the shares of two quantiles' groups; ties are then pointed out
ROUGH_AUC = 20  # cases or controls
OPTIMISTIC_CASES = 15  # for each coefficient; with fewer, a model flatters itself visibly

# Pooling over centres. Script: centres.
LIGHT_CENTRE = 0.1  # of an equal share of the weight; it adds a degree of freedom, and little else
OTHER_WIDTH = 1.25  # times as wide or as narrow; a reader would notice that in an interval
UNIT_RATIO = 2, 5  # in size and in spread: if two centres' ranges lie apart, and even if they meet

# Choosing whom to assay. Script: allocation.
FLOOR_SHARE = 0.25  # of the assays are spread evenly, so no weight is over 4 times the usual
FLOOR_SUBJECTS = 30  # the least that the floor is worth; fewer could not show a variance
UNEQUAL_WAVES = 0.1  # between their shares of cases; a tenth of any drift then becomes bias
LARGE_EFFECT = 1.0  # a log ratio per SD; a larger one is more often the ratio itself

# Validation and selection. Script: prediction.
OTHER_UNIT = 2, 10  # a follow-up so much longer, and events so much rarer: each, and their product
CUT_SHORT = 0.01  # of the rows, whose risk may outlast the follow-up; so few hardly move a mean
UNEVEN_GAPS = 0.25, 5.0  # between the shares of cases and of non-cases with a gap; and in SEs
PAST_THE_BEST = 5, 5.0  # penalties, and the fall in the held-out log-likelihood, that end a path

# Death and competing causes. Scripts: judgements, deaths.
PAST_THE_VISITS = 0.25  # of their span: how far the event's hazard may be carried on unseen
EVENTS_PER_OTHER_TERM = 2  # with fewer, the coefficients of another outcome are seldom finite
FEWEST_DEATHS = 3  # of each kind; with fewer, nothing shows which kind the other deaths were
MANY_EVENTS = 0.1  # of the events, for a pattern in the follow-up that is no accident
EVENTS_PER_DEGREE = 10  # in each stratum; a transition with fewer than 30 gets less than a cubic
COST_OF_A_STEP = 2.0  # in log-likelihood, twice AIC's; steps at rounded deaths hide unseen events
SMOOTHING_LOSS = 4.0  # the log-likelihood that a smooth start may cost

# The density of latent(). Scripts: judgements, likelihood.
DISAGREEMENT_P = 0.05  # of the likelihood against the update; the cure costs only precision
SKEWED = 0.5  # the skewness from which another scale is tried
LONG_TAIL = 4.5  # standard deviations; a value further out needs an arcsinh scale
JUDGING_GRID = 3  # times finer; on its own grid, a scale can win by the gaps between points
DISCRETE_VALUES = 24  # a number with no more values needs no grid, which would have as many
HEAP = 0.05, 4  # of the sample at one value, and times its neighbours; a grid is slow to fit that
FREQUENT_CODE = 10  # rows, from which a code is worth a coefficient
ALL_EXTRAS = 8  # so few optional parameters are all kept, if the sample is large enough
ROWS_PER_PARAMETER = 10  # with fewer, the parameters that are added are mostly noise
WORTH_ADDING = 6.0  # the score statistic of an optional parameter
SELECTION_ROUNDS = 2  # score tests at a poor first fit miss some parameters
CROSSED = 10  # the most columns whose products are tried
LEAST_SPREAD = 0.04  # of X given the cheap variables; with less, the update loses nothing


@contextmanager
def set_to(values: Mapping[str, object]) -> Iterator[None]:
    """For a simulation that varies some thresholds, and for a file that earlier values wrote."""
    usual = {name: globals()[name] for name in values}
    globals().update(values)
    try:
        yield
    finally:
        globals().update(usual)
