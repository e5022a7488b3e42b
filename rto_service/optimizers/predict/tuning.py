"""The tuned numbers of dhciac-predict. They are no settings: only `rto-sim bench ablation` changes them."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Tuning:
    """A value marked "usual" is a convention of the field, and one marked "cost" bounds time or memory.

    The others were chosen by trial, on the suites that each heading names. A radius is that of the probes,
    as a share of a range. A round is n + 2 probes in n variables; a tick is the usual gap between readings.
    """

    # The Gaussian process (drift). Variances are in units of the readings' spread; a 0 leaves a term out.
    first_variances: tuple[tuple[float, ...], ...] = (
        # FIXED TREND BEND WANDER JUMP
        (1e1, 1e-1, 1e-1, 1e-2, 1e0),  # LEVEL
        (1e0, 1e-1, 1e-1, 1e-2, 1e0),  # SLOPE
        (3e-2, 1e-4, 1e-4, 0, 1e-3),  # QUADRATIC
        (1e-1, 1e-4, 0, 0, 1e-3),  # BOWL
    )
    first_noise: tuple[float, ...] = (1e-2, 1e-4, 1e-3)  # noise, then the two kinds of misfit
    variance_range: tuple[float, float] = (1e-9, 1e5)  # times the first
    noise_range: tuple[float, float] = (1e-7, 1e3)
    prior_evidence: float = 0.25  # readings' worth granted to every term, so that none dies out,
    prior_readings: int = 30  # and half of that when the window has so many readings
    variance_change: float = 10.0  # the largest factor in one fit
    time_unit: float = 30.0  # ticks

    # The window, and detecting change (drift, slow).
    window: tuple[int, int, int] = (110, 10, 500)  # cost: readings, more for each variable, and the most
    refit_every: int = 6  # cost: a fit is renewed when the window has grown by one part in so many
    farthest: float = 30.0  # radii; a reading further out is dropped
    frame_zoom: float = 2.0  # a fit is renewed when the radius has changed by this factor,
    frame_reach: float = 3.0  # or the optimum has moved so many radii
    suspect_sd: float = 4.0  # a reading this far from its forecast is an outlier or a jump
    outlier_sd: float = 3.5  # usual: the same in hindsight, by leave-one-out,
    outlier_memory: int = 12  # against the upper third of so many latest residuals
    alike: float = 0.7  # two errors that differ by less than this share have one cause
    error_memory: int = 8  # readings in the moving mean of the squared forecast error
    cusum_allowance: float = 2.0  # of a squared forecast error, whose mean should be 1
    cusum_warning: float = 2.0  # exploration stops,
    cusum_alarm: float = 10.0  # and the fit is renewed
    longest_absence: float = 10.0  # ticks; what happened over a longer one shows as a jump
    longest_gap: float = 20.0  # ticks; a longer pause counts as this long
    gap_memory: int = 200  # readings over which the tick is averaged

    # The trust region (drift, reactor).
    trust_radius: float = 2.0  # radii from the mean of the latest readings
    estimate_backoff: float = 1.0  # usual: standard deviations by which the estimate keeps each limit,
    probe_backoff: float = 2.0  # and by which a probe does
    least_backoff: float = 0.01  # radii

    # The published estimate (drift, and costs with a cliff beside the optimum).
    first_readings: int = 10  # the estimate is the start for the first round, or for fewer than so many
    backing_rounds: int = 3  # the latest readings, which can back the estimate or contradict the model
    backing_share: float = 0.34  # the best of them, whose convex hull is known to be good
    near: float = 0.3  # radii within which their residuals weigh about the same
    sd_inflation: float = 1.5  # the model takes its θ and curvature as exact; set so that 2 SD cover 9 in 10

    # The probes (drift, reactor).
    first_radius: float = 0.1
    radius_range: tuple[float, float] = (1e-4, 0.3)
    reach_range: tuple[float, float] = (0.8, 1.4)  # radii; rounds differ, which tells misfit from noise
    width: float = 5.0  # probes cost about width² times what the noise costs the estimate
    lead_share: float = 0.65  # the least radius, as a share of the optimum's lead on the readings
    resize_range: tuple[float, float] = (0.3, 2.0)  # of the factor on the radius in one round
    downhill_sd: float = 3.0  # usual: a step this many standard deviations long is surely downhill
    growth: float = 1.4  # of the radius for each reading, downhill or while the probes tell nothing
    jump_share: float = 0.25  # the radius after a jump, as a share of the shift that would explain it
    coarsest_rounding: float = 0.05  # a plant that misses its setpoints by more is not rounding them
    shape_rate: float = 0.15  # the share of the way to the cost's contours in one fit,
    shape_readings: int = 10  # once there are so many readings for each variable
    longest_axis: float = 100.0  # times the shortest
    keep_every: int = 13  # cost: at the smallest radius, one expected reading in so many is kept
    most_failures: int = 4  # in a row, at one optimum

    # Other optima (peaks, slow).
    most_rivals: int = 20  # cost
    rival_share: float = 0.25  # a new rival's radius, as a share of its distance from anything better,
    rival_radius: tuple[float, float] = (1e-3, 0.1)  # within this range
    restart_radius: float = 0.01  # the least for a rival after a jump, and for a start under step limits
    restore_rounds: int = 7  # the latest of a checkpoint, which give the place and spread of the leader
    trail_width: float = 4.0  # spreads within which an earlier reading is the leader's too
    apart: float = 0.05  # lone readings in a checkpoint that are nearer than this are on one optimum
    local_reach: float = 3.0  # radii within which a reading is the leader's
    quiet: int = 25  # readings; a jump sooner after the last one does not make the rivals outdated
    recheck: int = 50  # rounds after a jump in which the rivals are urgent
    samples: int = 60  # cost: the latest random samples, which are compared,
    batch: int = 6  # once in so many
    nearby_share: float = 0.3  # of the samples are taken around the leader,
    nearby_range: tuple[float, float, float] = (
        0.02,
        0.3,
        0.4,
    )  # from a distance in the first two to the last
    routine_every: int = 4  # one exploring move in so many is routine, however urgent the rivals are,
    revisit_every: int = 8  # and one in so many goes to the rival that has waited longest
    saving: float = 0.25  # the share of the allowance that is saved for after a jump,
    most_saved: float = 200.0  # up to so many evaluations,
    burst: int = 2  # of which so many may be spent in a row

    # Exploring under step limits and limits on outputs (reactor).
    short_ramp: int = 3  # moves; a probe this near is cut short to one move
    excursion: int = 5  # evaluations for each variable that an excursion needs, beside its ramps
    extrapolation: tuple[float, float] = (4.0, 80.0)  # ticks away, in which the estimate is a prediction
    unsure: float = 0.3  # radii²: no excursion while the optimum's place has a larger variance
    backtracking: float = 0.6  # the factor by which an unsafe sample is drawn towards the leader
    stuck: int = 30  # settled readings past a limit, after which any other place is worth a try
