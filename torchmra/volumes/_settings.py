"""What is tuned in a fit of volumes, algorithm by algorithm."""

from dataclasses import dataclass

from ..images import EigenimageSettings, MatchingSettings, PreparationSettings, SurveySettings


@dataclass(frozen=True)
class AlignmentSettings:
    """The search for one volume's pose in another, and the detail in which they are compared."""

    views: int = 100
    """Directions that are tried. With the turns, they are 20 degrees apart; wider can miss."""
    turns: int = 18
    """Rotations about each direction."""
    candidates: int = 12
    """So many of the best are refined. Fewer are faster, and may lose the right one."""
    steps: int = 6
    """Of Gauss-Newton, at each side. Fewer are faster, and less exact."""
    coarse_side: int = 9
    """The voxels along an edge while all poses are tried. Time grows as the cube of each side."""
    middle_side: int = 15
    """The same while the candidates are refined."""
    fine_side: int = 31
    """The same while the best one is finished."""
    grace: float = 1.0
    """Seconds past the deadline in which volumes are still aligned. Less leaves fewer checked."""
    first_wave: int = 2
    """The first shell compared, in waves across the box. All blobs agree on lower ones."""
    last_wave: int = 7
    """The last, in waves across the particle. Higher ones are mostly noise after one start."""
    room: float = 1.5
    """The box, in diameters. In a larger one, the first shells cannot even tell the hand."""
    enclosed_share: float = 0.99
    """Of a given volume's squared density, which sets its diameter. More takes in noise."""
    widest: float = 0.7
    """The most that this diameter can be, in boxes. More takes in the noise at the rim."""
    one_molecule: float = 0.55
    """Volumes that correlate so well are states of one. Below, the residuals' PCA does poorly."""
    same_molecule: float = 0.85
    """Random starts cannot tell apart volumes that correlate better. More trusts copies."""
    self_candidates: int = 40
    """Rotations of a map onto itself that are refined. Fewer may find only a subgroup."""
    least_symmetric: float = 0.85
    """The correlation with itself at which such a rotation is a symmetry. Less names false ones."""
    same_degrees: float = 12.0
    """Two that are so close are one. More cannot tell the turns of a high Cn apart."""


@dataclass(frozen=True)
class VolumeStartSettings:
    """Random starts, of EM or of the moments' fit, and what it takes to trust their volumes."""

    least: int = 3
    """Starts before two that agree can end the search. Two are faster, and may share a fault."""
    same_start: float = 0.8
    """Two starts found the same volume if its detail correlates so well. Less trusts blobs."""
    same_volume: float = 0.95
    """Two volumes from moments are the same from this correlation on. Less flags close ones."""
    like_reference: float = 0.5
    """The least correlation of a reference with the map that it leads to. Less accepts worse."""
    poses_agreement: float = 0.5
    """The same of the half maps that kept poses give."""
    symmetric_share: float = 0.93
    """Of their detail, which a symmetry must keep. More refuses one that is nearly right."""
    molecule_gain: float = 0.035
    """The share of the cost that another molecule gains. With less, junk passes for one."""
    free_gain: float = 0.1
    """A symmetry or a reference is wrong if a start without it finds a map this much likelier."""
    free_again: float = 0.75
    """So it is if two such starts agree this well. Real round particles reach 0.73 with no map."""
    free_margin: float = 0.1
    """They must also agree by so much more than with it. Less doubts right symmetries."""
    least_particles: int = 100
    """For each volume in the input. A volume that gets under half as many is not trusted."""


@dataclass(frozen=True)
class EMStage:
    rings: int
    views: int
    steps: int
    batch: int
    """Particles in a step, for each volume."""
    memory: float
    """The share of the running sums that a step keeps. Less leaves more noise, which helps the
    volumes out of poor optima."""
    learns_all: bool = False
    """Whether the weights, the directions, the shifts' spread and the junk are learned too."""


@dataclass(frozen=True)
class AbInitioSettings:
    """Stochastic EM from random starts. More rings, views or steps cost time in any stage."""

    sample_per_volume: int = 6000
    """Particles in the sample. More give the halves more detail, and take memory."""
    shape: EMStage = EMStage(7, 60, 70, 100, 0.3)
    """A start first finds the shape, on few rings."""
    detail: EMStage = EMStage(10, 100, 60, 100, 0.3)
    """Then it finds the detail."""
    settle: EMStage = EMStage(10, 100, 8, 200, 0.7)
    """Then it lets the noise of the steps die down."""
    other_molecule: tuple[EMStage, ...] = (*[EMStage(7, 60, 20, 100, 0.3)] * 2, settle)
    """For a random volume: alone, and then beside the maps so far. Fewer steps miss a rare one."""
    screened_particles: int = 1500
    least_explained: float = 0.2
    """While alone, it gets this share of so many particles. More dilute a rare molecule."""
    guided: EMStage = EMStage(10, 100, 16, 300, 0.6)
    """From a reference, in place of those three. Smaller batches would forget it, if faint."""
    halves: tuple[EMStage, ...] = (
        EMStage(10, 100, 8, 150, 0.3),
        EMStage(13, 150, 7, 200, 0.6, learns_all=True),
    )
    """The halves share only the best start's shape, and each finds the rest in these stages."""
    first_particles: int = 30
    """Particles, in random poses, in each random start. More make the starts more alike."""
    first_scale: float = 0.3
    """A factor that damps the start, so that EM does not align to its noise."""
    first_empty: float = 1e-3
    """The assumed share of empty images. More rejects particles while the volumes are poor."""
    least_inliers: float = 0.2
    """Volumes that keep a smaller share of a batch are halved. More does so amid much junk."""
    directions_rate: float = 0.2
    """How far a step moves the histogram of views toward its own. More is faster, and noisier."""
    directions_prior: float = 0.2
    """Particles added to each of its bins. Fewer let a rare view die out."""
    assumed_snr: float = 20.0
    """Of the Wiener filter in each step. Higher, what the rings hardly see grows without bound."""
    mask_edge: int = 2
    """In voxels, and within the box. A wider one rings less, and dims the particle's rim."""
    scored_particles: int = 1000
    """Starts are compared on so many. More rank them more surely."""
    scored_views: int = 150
    """And in so many views."""
    free_shortlist: int = 48
    """Poses summed when a symmetry is tested. Fewer miss its mates, and so count against it."""
    least_views: int = 8
    """In an asymmetric unit, whatever the symmetry. Fewer are faster, and match round shapes."""


@dataclass(frozen=True)
class VolumeRefinementSettings:
    """EM's passes over the particles at the full box."""

    particles_per_volume: int = 10_000
    """In all passes but the last. More refine the poses against better maps, and cost time."""
    least_passes: int = 3
    """Fewer are faster, but the first passes may not yet show a gain."""
    most_passes: int = 8
    """More let a slow refinement finish."""
    least_gain: float = 0.5
    """Passes go on while the resolutions improve by so many shells. Less takes more passes."""
    views: int = 200
    """Of the global search. They are 14 degrees apart, which the local search can bridge."""
    least_views: int = 16
    """In an asymmetric unit, whatever the symmetry. More help particles that are nearly round."""
    spare_poses: int = 2
    """Poses that are refined besides one for each volume. More mend more wrong first choices."""
    first_steps: int = 1
    """Of Gauss-Newton, for all of a particle's poses. More rank them better, and cost time."""
    last_steps: int = 2
    """The same for its best pose in each volume."""
    shared_waves: float = 3.5
    """Across the particle, common to the halves. Fewer let them drift, and more inflate the FSC."""
    shells_beyond: int = 2
    """The references reach so far beyond the resolution. More align on more noise."""
    mask_edge: float = 0.08
    """In boxes. A sharper one makes the halves agree, and a softer one lets in noise."""
    least_noise: float = 1e-3
    """In a shell, over the most in any. With less, low-passed particles make EM diverge."""
    least_power: float = 1e-4
    """A shell in which the particles have less, over the most in any, was filtered out."""
    diverged: float = 1e5
    """A pass has diverged if it leaves so many times the noise's first estimate."""
    scale_deviation: float = 0.3
    """Of the particles' brightness, a priori. With less, classes part by it."""
    class_shortlist: int = 32
    """Of the global search, once there are classes. More find the right pose more often."""
    class_spare_poses: int = 4
    """The same for the poses that are refined."""
    class_first_waves: float = 11.5
    """Across the particle, for their first step. More rank them by the maps' noise, and slowly."""
    class_passes: int = 2
    """Before the residuals are analysed, and at least after. More gain little if they are clear."""
    settled_weights: float = 0.03
    """Passes also go on while a weight changes by so much. Less takes more passes."""


@dataclass(frozen=True)
class VarianceSettings:
    """The PCA of the residuals at one map's poses, and the classes in its coordinates.

    A variance is in units of the noise's in one particle.
    """

    particles: int = 12_000
    """At most. More find smaller differences, and take 40 kB each."""
    waves: float = 11.5
    """Across the particle. More see finer differences, and time grows as their square."""
    most_waves: int = 20
    """The same across the box, for a small particle in a large one."""
    most_components: int = 6
    """There are K + 1 principal volumes, up to so many. More tell more states apart, slowly."""
    edge: float = 0.12
    """In boxes: differences fade out over this beyond the diameter. More takes in neighbours."""
    prior: float = 0.01
    """A principal volume's power a priori, as a share of the map's. More fits more noise."""
    most_prior: float = 1.0
    """The same in one particle, over the noise's variance. More hides the weaker differences."""
    flat_waves: float = 2.3
    """Across the particle. Below them, that power does not rise. Fewer let in more of the ice."""
    step: float = 2.0
    """Over that of EM. More converges sooner if the particles are faint, and diverges if not."""
    half_steps: int = 14
    """For each half. More find weaker differences."""
    joint_steps: int = 8
    """For all the particles, from what the halves found."""
    even_steps: int = 3
    """Before the prior moves to where variance is found. With fewer, it may settle on noise."""
    even_share: float = 0.05
    """Of the prior, which stays everywhere. Less favours the largest difference over others."""
    blur: float = 0.05
    """In diameters: how finely the variance is located. Less follows the noise."""
    mixture_starts: int = 12
    """Of the classes in the coordinates. More find rarer ones."""
    mixture_steps: int = 40
    """Of EM, for each of them. More let classes that overlap converge."""
    blurred_steps: int = 20
    """The same once classes have a covariance, when K is chosen."""
    first_spread: float = 0.1
    """That covariance at first, over the prior's. More lets close classes merge."""
    real_axis: float = 4.0
    """K is chosen along the axes whose variance is so many standard errors. Fewer add noise."""
    price: float = 0.5
    """Of a parameter, in logs of the count. This is Schwarz's; more finds fewer classes."""
    least_variance: float = 0.1
    """That counts as a difference. Under it, hardly more particles than by chance are right."""
    least_share: float = 5e-4
    """The same, over the map's energy. Under it, clean particles show the model's own errors."""
    least_agreement: float = 0.5
    """Of a class's probabilities by the two halves. More doubts classes that are just found."""
    clear_variance: float = 3.0
    """From it on, classes need no extra pass, and EM finds the mates of a near symmetry."""
    most_slack: float = 0.05
    """The share of the map's energy that better poses may explain. More passes their errors."""
    most_neighbours: float = 0.25
    """The share of the variance that may be the neighbours'. Less doubts a domain at a tip."""
    most_asymmetry: float = 0.35
    """The share of the first principal volume that may break a symmetry of the map."""
    found_variance: float = 25.0
    """Over the root of the count, this is about the least variance that trials have found."""
    part_energy: float = 0.2
    """A share f of the molecule, in half the particles, varies by this times f times its energy."""


@dataclass(frozen=True)
class AnisotropySettings:
    """Angles are in degrees."""

    cone: float = 20.0
    """The half angle in which a direction's resolution is measured. Less is noisier."""
    least_half_angle: float = 15.0
    """A map with such a cone empty is not trusted. The histogram of views resolves no less."""
    least_sampling: float = 0.05
    """A cone is empty with this share of what even views give. More doubts one preferred view."""
    thin_sampling: float = 0.3
    most_ratio: float = 2.5
    """So it is with that share, if one direction's resolution is so many times the overall one."""


@dataclass(frozen=True)
class VolumeMomentFitSettings:
    """The fit of volumes to the moments. Waves are counted across the box."""

    side: int = 33
    """Particles are cropped to so many pixels. More give finer maps, and take far longer."""
    first_waves: int = 3
    """Of a random start, and of the first stage. More lead to more poor minima."""
    finer: float = 1.3
    """Each stage sees this factor more waves. More is faster, and loses the track more often."""
    first_scale: float = 0.9
    """Of a start, in noise deviations over the root of the side. Near zero it has no gradient."""
    first_shift: float = 0.3
    """The shifts' first deviation, in pixels. Zero has no gradient. Less counts as no shifts."""
    jitter: float = 0.3
    """Copies of a volume differ by this share of each voxel. With less, they may never part."""
    rough_views: float = 2.0
    """For each squared wave, in the starts. Fewer are faster, and leave their pattern behind."""
    fine_views: float = 3.5
    """The same at the end."""
    least_views: int = 60
    """The same in all."""
    round_steps: int = 40
    """Of L-BFGS, between two rescalings of the coordinates. More keep its history longer."""
    history: int = 30
    """The steps that L-BFGS remembers. More take memory."""
    most_rounds: int = 12
    """In a stage. More let slow fits converge."""
    round_gain: float = 0.2
    """With equal weights, rounds go on while one gains this share of the cost. Less is slower."""
    start_gain: float = 0.1
    """The same once a start learns its weights."""
    last_gain: float = 0.02
    """The same for the best start."""
    prior: float = 15.0
    """The weight of the Gaussian prior. More keeps out more noise, and more detail."""
    least_variance: float = 0.1
    """Of that prior, as a share of the noise's. Less keeps empty shells from ever filling."""
    shell_step: float = 0.3
    """A unit step in a shell, over its amplitude. The four steps make the curvatures equal."""
    weight_step: float = 10.0
    """The same in the log weights."""
    shift_step: float = 1.0
    """The same in the shifts' deviation, in pixels."""
    offset_step: float = 0.1
    """The same in the background, over the noise's deviation."""
    random_steps: int = 400
    """Of stochastic descent, over which its rates fall to zero. More leave less of its noise."""
    rate: float = 0.15
    """The share of the volumes that its first step changes. More moves further, more noisily."""
    momentum: float = 0.9
    """More averages more draws, and follows the cost more slowly."""
    adam_rate: float = 0.02
    """Adam's first rate, for the log weights and the optics."""
    cost_draws: int = 8
    """The cost after those steps is a mean over so many. More rank the starts more surely."""
    push: float = 0.6
    """To test a weight, its log is moved this far and fitted again. Less understates its error."""
    weaker_prior: float = 0.1
    """A factor on the prior in that fit, so that the prior's pull on the weight shows too."""
    over_noise: float = 1.5
    """Good volumes may leave this many times the cost of the moments' own noise."""
    unexplained: float = 0.005
    """They may also leave this share of what their spherical means leave. More passes more."""


@dataclass(frozen=True)
class VolumeSettings:
    eigenimages: EigenimageSettings = EigenimageSettings()
    moment_fit: VolumeMomentFitSettings = VolumeMomentFitSettings()
    survey: SurveySettings = SurveySettings()
    preparation: PreparationSettings = PreparationSettings(smallest=1e-9)
    matching: MatchingSettings = MatchingSettings()
    ab_initio: AbInitioSettings = AbInitioSettings()
    refinement: VolumeRefinementSettings = VolumeRefinementSettings()
    variance: VarianceSettings = VarianceSettings()
    anisotropy: AnisotropySettings = AnisotropySettings()
    starts: VolumeStartSettings = VolumeStartSettings()
    alignment: AlignmentSettings = AlignmentSettings()
