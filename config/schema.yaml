# Every key of the workflow's config. docs/pipeline.md explains how the files combine.
$schema: https://json-schema.org/draft/2020-12/schema
$defs:
  positive: &positive {type: number, exclusiveMinimum: 0}
  count: &count {type: integer, minimum: 1}
  tol: &tol {type: number, minimum: 1.0e-12, exclusiveMaximum: 0.1}
  lattice: &lattice
    description: Sides of the torus.
    type: array
    items: {type: integer, minimum: 1, maximum: 6}
    minItems: 2
    maxItems: 2
  control: &control
    type: string
    enum: [leakage, scaled_leakage, residual, population_ratio]
  list: &list {type: array, minItems: 1, uniqueItems: true}
  evolution: &evolution
    lattice: *lattice
    time: *positive
  curve: &curve
    <<: *evolution
    points: {description: Output times., type: integer, minimum: 2}
    eps_max: *positive
    control: {type: string, enum: [leakage, scaled_leakage]}
  resources: &resources
    threads: {<<: *count, default: 1}
    mem_mb: {<<: *count, default: 1500}
    minutes: {<<: *count, default: 60, description: The time limit of a job on a cluster.}
  sweep: &sweep
    type: object
    additionalProperties: false
    required: [lattice]
    properties:
      <<: *resources
      lattice: *lattice
      jy_from: {type: number, default: 0.9}
      jy_to: {type: number, default: 1.1}
      jy_step: {<<: *positive, default: 0.01}
      chain: {<<: *count, default: 7, description: Points in one job.}
      tol: {<<: *tol, default: 1.0e-3}
      max_rank: {<<: *count, default: 100000}
  extra_levels: &extra_levels
    description: Further runs, with this many Fock levels more than the paper's cut-off.
    type: array
    uniqueItems: true
    items: *count

type: object
additionalProperties: false
required: [name, seed, fig2, fig3, xyz, fig7, fig8, fig9, fig10, fig11]
properties:
  name:
    description: The run's folder under results/ and figures/.
    type: string
    pattern: ^(?!(published|redrawn)$)[A-Za-z0-9_-]+$
  seed:
    description: For the quantum trajectories. The low-rank solver is deterministic.
    type: integer
    minimum: 0
  device:
    description: Where the large jobs run. They are those with 12 spins or 3 modes, and more.
    enum: [cpu, gpu]
    default: cpu
  fig2:
    type: object
    additionalProperties: false
    properties:
      <<: *curve
      jy: {type: number}
      intervals: {<<: *list, description: Between checkpoints; 0 never rewinds., items: {type: number, minimum: 0}}
  fig3:
    type: object
    additionalProperties: false
    properties:
      <<: *evolution
      jy: {type: number}
      thresholds: {<<: *list, items: *positive}
      controls: {<<: *list, items: *control}
  xyz:
    <<: *list
    description: The steady-state sweeps of figures 4 to 6. A lattice may have several.
    items: *sweep
  gap:
    description: The sweeps of our own figure, the Liouvillian gap. An empty list leaves it out.
    type: array
    default: []
    items: *sweep
  fig7:
    type: object
    additionalProperties: false
    properties:
      jy: {type: number}
      time: *positive
      dt: {<<: *positive, description: The step of ensemble truncation.}
      lattices:
        <<: *list
        items:
          type: object
          additionalProperties: false
          required: [lattice, ranks]
          properties:
            <<: *resources
            lattice: *lattice
            ranks: {<<: *list, items: *count}
            full_time: &duration
              description: How long this solver runs. Less than `time` extrapolates; 0 skips it.
              type: number
              minimum: 0
              default: 15
            ensemble_time: *duration
            steady_tol: {description: For a reference from steadystate; 0 skips it., type: number, minimum: 0, exclusiveMaximum: 0.01, default: 0}
            trajectories: {description: For a cross-check by mcsolve., type: integer, minimum: 0, not: {const: 1}, default: 0}
  fig8:
    <<: *list
    items:
      type: object
      additionalProperties: false
      required: [cavities, drives, per_mode]
      properties:
        <<: *resources
        cavities: {type: integer, minimum: 2, maximum: 3}
        drives: {<<: *list, description: Values of G., items: *positive}
        per_mode: {type: array, uniqueItems: true, description: States per mode at fixed rank., items: *count}
        extra_levels: {<<: *extra_levels, default: []}
        tol: {<<: *tol, default: 1.0e-3}
        max_rank: {<<: *count, default: 100000}
  fig9:
    type: object
    additionalProperties: false
    properties:
      <<: *curve
      hx: {type: number}
      eps_min: *positive
      initial_rank: *count
  fig10:
    <<: *list
    items:
      type: object
      additionalProperties: false
      required: [modes, photons, tol]
      properties:
        <<: *resources
        modes: {type: integer, minimum: 1, maximum: 3}
        photons: {<<: *list, description: Values of α²., items: *positive}
        tol: *tol
        phase_tol: {<<: *tol, description: "For the run that gives P_Z, if it is to differ from tol."}
        extra_levels: *extra_levels  # Left out, it is [12] for one mode and [] for more.
        exact: {description: Also run qutip.mesolve., type: boolean, default: false}
  fig11:
    type: object
    additionalProperties: false
    properties:
      <<: *curve
      jy: {type: number}
      pinv_atol: *positive
      pinv_rtol: *positive
      inverses: {<<: *list, items: {type: string, enum: [smooth, hard]}}
  tutorial:
    description: Parameters of that notebook. Left out, it runs as it is stored.
    type: object
    additionalProperties: false
    properties:
      spins: *count
  tutorial_spectra:
    description: Likewise.
    type: object
    additionalProperties: false
    properties:
      levels: *count
      photons: {<<: *list, items: *positive}
  tutorial_channels:
    description: Likewise.
    type: object
    additionalProperties: false
    properties:
      photons: {<<: *list, items: *positive}
      durations: {<<: *list, items: *positive}
      usual: *positive
      tols: {<<: *list, items: *positive}
      toffoli_levels: *count
      toffoli_tols: {<<: *list, items: *positive}
