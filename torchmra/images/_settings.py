"""What is tuned in a fit of images, algorithm by algorithm. Volumes use the first four too."""

from dataclasses import dataclass

from ..selection.moment_fit import MomentFitSettings


@dataclass(frozen=True)
class EigenimageSettings:
    """The passes that whiten the images, find their eigenimages and sum their moments."""

    noise_images: int = 20_000
    """The noise is measured on so many. More give a smoother spectrum, and take memory."""
    empty_corners: float = 0.1
    """Corners with less than this share of the images' deviation are too quiet to whiten by."""
    noise_curvature: float = 2.0
    """How far the noise's log spectrum may bend at the first shell. More follows chance."""
    least_noise_curvature: float = 0.05
    """The same for the outer shells."""
    least_noise_power: float = 0.01
    """A floor, as a share of the mean power. Lower, whitening amplifies what a filter removed."""
    least_flattening: float = 1.01
    """Whitening is kept if it raises the low eigenvalues by this factor. It does not if the noise
    is white already, or if the corners hold signal. A lower factor is reached by chance."""
    fine_detail: float = 0.75
    """Functions from this share of the top wave number on measure the noise. Lower adds signal."""
    masked_corners: float = 0.8
    """Corners with less than this share of that noise count as masked, and are not used."""
    margin: float = 1.0
    """An eigenimage must pass the Marchenko-Pastur edge by this / sqrt(N). Less admits noise."""
    sure_margin: float = 5.0
    """The same for one that counts against a K. Less rejects a right K more often."""
    weakest: float = 1e-5
    """Eigenimages under this share of the strongest are dropped. They cost time and add little."""
    negligible_energy: float = 1e-3
    """Eigenimages that hold less than this share together do not count against a K."""
    low_eigenvalue: float = 0.9
    """An eigenvalue is low under this share of the least that white noise gives."""
    most_low_eigenvalues: float = 0.05
    """With a larger share of low ones, the noise is not white. Less sends more fits to EM."""
    most_entries: int = 1 << 18
    """In moments that serve any K. More keep more detail, in a slower pass and a larger file."""


@dataclass(frozen=True)
class SurveySettings:
    """The first look at all images: extreme ones, optics groups, and the CTFs' sign."""

    extreme: float = 5.0
    """An image is screened out at so many times the usual deviation. Less loses bright classes."""
    extreme_peak: float = 10.0
    """Or at so many times the usual largest pixel. More lets a hot pixel distort the sums."""
    most_scale: float = 100.0
    """Both limits rise with its noise, up to this factor. EM scales an image by no more."""
    empty_corners: float = 0.3
    """Corners with less than this share of the images' deviation say nothing of the noise."""
    most_rejected: float = 1 / 3
    """The share of the images that a trusted fit may reject. Less doubts uncurated picks."""
    of_group: int = 600
    of_all_groups: int = 30_000
    """The optics groups are measured on at most so many images. More cost time."""
    least_power: float = 0.003
    """Of the mean, added to each shell's. With less, a filter amplifies what another removed."""
    least_noise: float = 0.3
    """Noise is added where the filter leaves less than this share. More fills in chance dips."""
    profile_shells: int = 6
    """Of the mean particle, which give a group's scale. Later ones depend on the centring."""
    scale_slack: float = 0.1
    """A scale that is so near to one is left alone. Junk and views move it by as much."""
    least_scale: float = 0.4
    """A group with less is judged as if it had one. Less keeps a group that is mostly junk."""
    deviations: float = 2.0
    """A difference within so many standard errors is left alone. Fewer add noise."""
    least_defocus_spread: float = 0.02
    """Over the mean, for the CTFs' sign to be tested. With less, sound particles can fail that."""
    sign_rings: int = 13
    """That test aligns on at most so many rings. More cost time, and favour the stated sign."""
    sign_particles: int = 2500
    """The CTFs' sign is tested on so many. More find a wrong one in fainter particles."""


@dataclass(frozen=True)
class PreparationSettings:
    """What is measured on the particles before EM: the power to whiten by, and their size."""

    measured: int = 4000
    """Both are measured on so many. More make them steadier, and cost time."""
    empty_corners: float = 0.3
    """Corners with less than this share of the images' deviation say nothing of the noise."""
    smallest: float = 1e-12
    """The least deviation of the images. Single precision cannot hold the powers of less."""
    least_power: float = 0.02
    """A floor, as a share of the variance. Lower, whitening amplifies what a filter removed."""
    most_over_rim: float = 3.0
    """A ceiling, over the power at the rim. Higher, whitening smears a strong particle."""
    clipped: float = 0.02
    """The share of the images clipped at either end of each radius. More resists more junk."""
    profile_reach: float = 1.25
    """Of the radial profile, in half boxes. Further out it has few pixels, in the corners."""
    density_shoulder: float = 0.5
    """The particle reaches at least to this share of the peak density. Less takes in neighbours."""
    variance_shoulder: float = 0.25
    """The same for the variance."""
    profile_tail: float = 0.015
    """The profile ends this near to its lowest level, as a share. Less gives a larger diameter."""
    diameter_margin: float = 1.05
    """A factor on that diameter. More keeps thin parts of the particle, and more noise."""


@dataclass(frozen=True)
class MatchingSettings:
    """EM's steps on rings: the poses that are tried, and how junk is told from particles."""

    sample_side: int = 65
    """The sample is cropped to so many pixels. More allow finer rings, and take memory."""
    ring_counts: tuple[int, ...] = (10, 16, 20, 27)
    """The numbers of rings that 2-D classes go through. More align finer detail, more slowly."""
    window_margin: float = 1.2
    """The window's radius over the particle's. More cuts off less signal, and lets in noise."""
    window_deviations: float = 2.5
    """The window is wider by so many deviations of the shifts, for the same trade."""
    least_window_change: float = 1.25
    """The window changes only by more than this factor, since new rings take time to make."""
    first_spread: float = 0.04
    """The first guess of the shifts' deviation, in boxes. More finds far particles, more slowly."""
    shift_deviations: float = 2.8
    """Shifts are tried out to so many deviations. Time grows as the square of this."""
    furthest_shift: float = 0.25
    """In boxes. Larger shifts could align a neighbour."""
    shift_spacing: float = 0.55
    """Of the lattice, in wavelengths of the last ring. Wider is faster, and can miss a peak."""
    turns: int = 3
    """Rotations for each angular frequency. At two, a peak could fall between them."""
    shortlist: int = 12
    """Pairs of a class and a shift that get a closer look. More cost time, and gain little."""
    rough_rings: float = 0.7
    """The share of the rings that the shortlist uses. Finer ones need a finer lattice."""
    rough_angular: float = 0.5
    """The same for the angular frequencies."""
    rough_turns: float = 2.5
    """The shortlist's rotations for each angular frequency. Fewer are faster, and miss peaks."""
    most_energy: float = 400.0
    """Of a class over the assumed noise. Higher, the grid's errors pass for different classes."""
    unknown_view_odds: float = 0.5
    """That a particle's view has no class. Higher keeps more rare views, and more junk."""
    most_modelled_classes: int = 128
    """An unknown view is modelled on all classes if they are no more. More cost time."""
    representative_classes: int = 32
    """Otherwise it is modelled on so many of them."""
    junk_energy: float = 25.0
    """What ice or carbon adds, over the noise's variance. Less also rejects faint particles."""
    junk_caution: float = 12.0
    """A factor on the odds of junk. Lower, junk that is kept forms classes, which draw in more."""
    gain_of_noise: float = 4.0
    """The log likelihood that a class gains from its members' noise. More finds more empty."""
    outlier_deviations: float = 5.0
    """Junk leaves so many robust deviations more log energy than the median. Fewer reject more."""
    outlier_factor: float = 1.5
    """It also leaves this factor more, so that very even data loses no particles."""
    least_kept: float = 0.08
    """The probability of being a particle that keeps an image. It is low to undo the caution."""
    least_aligned: float = 1.0
    """The log odds of the classes over an unknown view, for a particle to count as aligned."""


@dataclass(frozen=True)
class ImageMomentFitSettings:
    """The fit of K images to the moments. Work is counted in products for one cost."""

    shared: MomentFitSettings = MomentFitSettings()
    """Of the solver and the verdict, which signals use too."""
    spare_classes: int = 2
    """``K="auto"`` tries so many more than the covariances show. More find fainter ones, slowly."""
    trial_work: int = 1 << 16
    """Of a trial on the strongest eigenimages, which takes seconds. More makes it surer."""
    large_work: int = 1 << 19
    """A larger fit has that trial first, which saves its time if the model is wrong."""
    same_cost: float = 1.25
    """Starts that end within this factor have met the same misfit. More gives up sooner."""


@dataclass(frozen=True)
class ImageClassSearchSettings:
    """The search for 2-D classes by splitting and merging, and the tests of its result."""

    sample_per_class: int = 300
    """Images in the sample for each class. More find rarer views, and take memory."""
    least_sample: int = 20_000
    """The same in all."""
    growth: float = 1.5
    """Each stage multiplies the classes by this. More is faster, and splits less surely."""
    careful_growth: float = 1.2
    """The same when K is to be chosen."""
    exchanged_share: float = 0.25
    """Of the K classes, given up in one stage for splits of others. More is refused more often."""
    most_exchanged: int = 4
    """The same as a number."""
    fewest_exchanges: int = 2
    """There is one such stage for each batch in the sample, but at least so many."""
    most_exchanges: int = 6
    """And at most so many. More mend more poor splits, and cost time."""
    exchange_tolerance: float = 0.3
    """In log likelihood for each image: what an exchange may lose. Less explores less."""
    last_stages: int = 4
    """The most stages on the whole sample. More let slow fits converge."""
    steps: int = 3
    """Of EM in a stage. More settle each split better, and cost time in proportion."""
    slack: float = 0.3
    """EM has settled when a step is under this share of the sampling error. Less takes longer."""
    inverse_temperature: float = 1.1
    """A factor on the log likelihood while classes multiply. At one, a split merges again."""
    first_inverse_temperature: float = 2.0
    """The same while the classes are few. More locks particles into their first class."""
    few_classes: int = 4
    """Below this number they are few, and get no finer rings."""
    batch_per_class: int = 60
    """Particles in a step, for each class. More gain little for their time."""
    least_batch: int = 400
    """The same in all."""
    least_batch_share: float = 0.15
    """The same as a share of the sample."""
    bright_energy: float = 30.0
    """Classes with less, over the noise's variance, get larger batches and more steps."""
    most_effort: float = 3.0
    """The largest factor on both. More helps the faintest particles, at its square in time."""
    evenness: float = 0.5
    """This share of the mean weight is added to each. Less lets a poor batch starve a class."""
    split_particles: int = 100
    """A class is split along an axis found from so many. More make it surer, and cost time."""
    split_emphasis: float = 0.25
    """Rings count in that axis by this power of their signal. At zero, noise drowns the rest."""
    longest_deviation: float = 1.3
    """Of a particle from its class, over the median's. Higher, an outlier sets the axis."""
    outer_share: float = 0.1
    """Rings are added while the outer third holds this share of the signal. Less is slower."""
    last_outer_share: float = 0.02
    """The same for the last stages, which are few and can afford more rings."""
    least_images: int = 10
    """A class of fewer may be junk."""
    empty_share: float = 0.1
    """Such a class is used again if it is also under this share of the mean weight."""
    least_gain: float = 0.05
    """What more classes must gain in log likelihood, for each new image. Less splits noise."""
    least_gain_of_energy: float = 0.005
    """They must also gain this share of a class's energy, since pose errors alone do."""
    tried_classes: int = 6
    """The verdict tries to split so many. All of a large K would take as long as the search."""
    shared_waves: float = 5.0
    """The halves start with so many waves across the particle in common. More inflates the FRC."""
    half_steps: int = 3
    """Of EM on each half. More recover more of its detail, and cost time."""
    least_compared: int = 200
    """The halves are compared on so many particles of each. More make the stability steadier."""
    compared_per_class: int = 10
    """The same for each class."""
    least_gain_over_noise: float = 2.0
    """If the mean image shows no particle, classes must gain this. Noise gains a few tenths."""
    most_unaligned: float = 0.05
    """The verdict fails if a larger share of the particles match no class."""
    faint_effort: float = 1.2
    """It also fails if the search took more than this factor on its usual steps."""


@dataclass(frozen=True)
class AveragingSettings:
    """The class averages at full resolution, and the correlation of their halves."""

    soft_edge: float = 0.6
    """Of the mask that the halves are compared in, in radii. A sharp one would make them agree."""
    unused_shells: int = 5
    """So many beyond the rings show whether the halves agree unaligned. Fewer go by chance."""
    leak: float = 0.6
    """Those start so many waves to a radius beyond the last ring. Nearer, the mask leaks it in."""


@dataclass(frozen=True)
class ImageSettings:
    eigenimages: EigenimageSettings = EigenimageSettings()
    moment_fit: ImageMomentFitSettings = ImageMomentFitSettings()
    survey: SurveySettings = SurveySettings()
    preparation: PreparationSettings = PreparationSettings()
    matching: MatchingSettings = MatchingSettings()
    search: ImageClassSearchSettings = ImageClassSearchSettings()
    averaging: AveragingSettings = AveragingSettings()
