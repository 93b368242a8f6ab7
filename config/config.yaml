# The default run: the paper's ten figures and ours, on two cores. It leaves out the largest systems.
# The other configs change only what they list. schema.yaml describes every key.
name: default
seed: 1
device: cpu  # With gpu, the large jobs run there. That has not been tried on any real GPU.

fig2: {lattice: [3, 3], jy: 1.0, time: 6, points: 241, eps_max: 1.0e-4, control: scaled_leakage, intervals: [0, 0.2]}

fig3:
  lattice: [3, 2]
  jy: 1.0
  time: 15
  thresholds: [1.0e-2, 3.0e-3, 1.0e-3, 3.0e-4, 1.0e-4, 3.0e-5, 1.0e-5, 3.0e-6, 1.0e-6]
  controls: [leakage, scaled_leakage, residual, population_ratio]

xyz:
  - {lattice: [2, 2], tol: 1.0e-5, chain: 21}
  - {lattice: [3, 2], tol: 1.0e-5, chain: 21}
  - {lattice: [3, 3], tol: 1.0e-4, chain: 21}
  - {lattice: [4, 3], tol: 1.0e-3, max_rank: 1600, mem_mb: 2500}

gap:  # Our own figure. This mode is not of low rank, so it costs far more than the steady state.
  - {lattice: [2, 2], jy_from: 0.94, jy_step: 0.02, chain: 9}
  - {lattice: [3, 2], jy_from: 0.94, jy_step: 0.02, chain: 9}
  - {lattice: [3, 3], jy_from: 1.02, jy_step: 0.04, tol: 3.0e-2}

fig7:
  jy: 0.98
  time: 15
  dt: 0.01
  lattices:
    - {lattice: [2, 2], ranks: [3, 5, 8, 10, 12, 14]}
    - {lattice: [3, 2], ranks: [4, 7, 10, 14, 20, 28]}
    - {lattice: [3, 3], ranks: [6, 10, 14, 18, 24]}
    - {lattice: [4, 3], ranks: [8, 13, 18, 24, 36], full_time: 0.05, ensemble_time: 0.3, mem_mb: 5000}

fig8:
  - {cavities: 2, drives: [1, 2, 5, 10, 15, 20, 30], per_mode: [2, 3], extra_levels: [4, 8]}
  - {cavities: 2, drives: [40, 60], per_mode: [2, 3]}
  - {cavities: 3, drives: [15, 20, 30], per_mode: [2, 3, 4, 5], extra_levels: [4, 8], max_rank: 200}
  - {cavities: 3, drives: [1, 2, 5, 10, 40, 60], per_mode: [2, 3, 4, 5], max_rank: 200, mem_mb: 2500}

fig9: {lattice: [3, 2], hx: 0.75, time: 50, points: 301, eps_min: 1.0e-5, eps_max: 1.0e-3, control: scaled_leakage, initial_rank: 6}

fig10:  # A bit-flip figure is fitted only if tol is well below it.
  - {modes: 1, photons: [2, 3, 4, 5, 6, 7, 8], tol: 1.0e-11, phase_tol: 1.0e-8, exact: true}
  - {modes: 2, photons: [2, 3, 4, 5], tol: 1.0e-6}
  - {modes: 2, photons: [6, 7, 8], tol: 1.0e-9, phase_tol: 1.0e-6}
  - {modes: 3, photons: [2, 3, 6], tol: 1.0e-4}
  - {modes: 3, photons: [4], tol: 1.0e-5, phase_tol: 1.0e-4}
  - {modes: 3, photons: [5], tol: 1.0e-6, phase_tol: 1.0e-4}

fig11:
  lattice: [3, 3]
  jy: 1.0
  time: 6
  points: 121
  eps_max: 1.0e-4
  control: scaled_leakage
  pinv_atol: 1.0e-6
  pinv_rtol: 1.0e-5
  inverses: [smooth, hard]
