"""Every threshold by which a fit is chosen or judged."""

# A check fails if its effect is this many standard errors large, as by chance about once in a
# million, and also larger than the least that matters.
DEVIATIONS = 5.0
LEAST_EFFECTS = {
    # Variance in one direction, over the noise's.
    "baseline": 0.1,
    "gain": 0.1,
    "ramp": 0.1,
    "subsample": 0.1,
    "shapes": 0.05,
    # The mean square of a log spectrum's deviations.
    "coloured": 0.05**2,
    "channel_noise": 0.05**2,
    # The squared amplitude of the first harmonics of the shifts' histogram.
    "uneven_shifts": 0.1**2,
    # The excess variance of the rows' log noise levels, over that in Gaussian noise.
    "heavy_tails": 0.5,
    # Shares of the outliers. A few of one kind always pass for the other.
    "spike": 0.2,
    "junk": 0.2,
    # The slope of the noise's power against the signal's level.
    "saturation": 0.03,
    # Shares of the samples, and of the rows.
    "clipping": 1e-3,
    "many_outliers": 0.15,
    "outliers_kept": 1e-3,
    # Rows among the outliers that one more signal explains.
    "missing_class": 9.0,
    # How far the rows' averages are from a moment fit, in units of its expected error.
    "drift": 2.0,
    # In log likelihood for each row: what one more class must gain, and what the classes of one
    # half of the rows must gain in the other half to replace its own.
    "more_classes": 0.75,
    "other_classes": 0.3,
    # The same for each image held back: what more classes must gain, and what classes must gain
    # over noise if the mean image shows no particle. Aligned noise gains a few tenths.
    "more_views": 0.05,
    "gain_over_noise": 2.0,
    # The share of the particles that match no class.
    "unaligned": 0.05,
    # How many times the usual steps the search took, for want of signal.
    "faint": 1.2,
    # The same for each number in a row: what scaling the rows must gain.
    "scale": 0.1,
}
# Fits of one size differ in few rows, so their comparison is held to fewer standard errors.
COMPARISON_DEVIATIONS = 1.0
# Most recordings have gains, so classes that need a model without them must gain this for each row.
WITHOUT_GAINS = 0.75
# A signal that is not there gains up to this much log likelihood, in all, for each of its numbers.
OVERFIT = 2.5
# A class is tiny with fewer rows than this, and than this share of the average.
LEAST_ROWS, LEAST_SHARE = 3.0, 0.03
# A class under this share of the average weight may be made of outliers.
LIGHT_CLASS = 0.25
# With an outlier's margin at log N plus this, no good row of N is lost in 99 data sets of 100.
OUTLIER_MARGIN = 6.0
# Residuals that vary this many times more than noise in some direction are past any nuisance.
HOPELESS_MISFIT = 2.0

# The log cost of a correct moment fit is this many deviations above its mean about once in 500.
COST_DEVIATIONS = 3.3
# A nuisance's trace in the moments is this many deviations strong by chance about once in 5,000.
SCORE_DEVIATIONS = 4.4
# Signals that noise alone could replace are no signals if their own error is above this.
VAGUE_ERROR = 0.25
# With a smaller expected error than this, a class that passed for coloured noise would show.
ERROR_THAT_HIDES = 0.1
# If no model explains the moments, a nuisance stays if dropping it multiplies the misfit by this.
WORTH_KEEPING = 2.0

# The moments can help from this many rows for each sample of a row on.
ROWS_FOR_MOMENTS = 50
# With less energy than this in a typical signal, in units of sigma^2, rows cannot be aligned one by
# one, and their residuals show less than the moments do.
ALIGNABLE = 40.0
# EM gets two or three times the moments' accuracy out of a row, so a smaller share of the rows
# cannot improve on moments that explain the data.
USEFUL_SHARE = 0.25
# A larger relative error is poor: EM is tried, and the summary says how many more rows it takes.
GOOD_ERROR = 0.05
# The summary calls classes reproduced from this stability on, and partly so from the second.
STABLE, PARTLY_STABLE = 0.8, 0.5

# An image is kept from this probability of being a particle on. It is low, since the odds of junk
# are raised while the classes are learned.
KEPT = 0.08
# A particle counts as aligned if the classes beat an unknown view by these log odds.
ALIGNED = 1.0
# More classes of images must also gain this share of a class's energy, as pose errors alone do.
OF_ENERGY = 0.005
# A class of fewer images may be junk.
LEAST_IMAGES = 10
# The correlation between two halves at which the field quotes a resolution.
FSC = 0.143

# Two starts have found the same volume if its detail correlates this well.
SAME_START = 0.8
# Two volumes are the same if they correlate this well, once their noise is allowed for.
SAME_VOLUME = 0.95
# A volume needs so many particles.
LEAST_PARTICLES = 100
# Weights are uncertain with a larger standard error.
GOOD_WEIGHTS = 0.03
# Volumes may leave this many times the cost of the moments' noise, and this share of the cost that
# their spherical means leave.
OVER_MOMENTS_NOISE, UNEXPLAINED = 1.5, 0.005
