gap:
- threads: 1
  mem_mb: 1500
  minutes: 60
  jy_from: 0.9
  jy_to: 1.1
  jy_step: 0.01
  chain: 21
  tol: 0.001
  max_rank: 100000
  lattice: [2, 2]
- threads: 1
  mem_mb: 1500
  minutes: 60
  jy_from: 0.9
  jy_to: 1.1
  jy_step: 0.01
  chain: 21
  tol: 0.001
  max_rank: 100000
  lattice: [3, 2]
- threads: 1
  mem_mb: 1500
  minutes: 60
  jy_from: 0.96
  jy_to: 1.1
  jy_step: 0.02
  chain: 4
  tol: 0.01
  max_rank: 100000
  lattice: [3, 3]
name: full
xyz:
- threads: 1
  mem_mb: 1500
  minutes: 60
  jy_from: 0.9
  jy_to: 1.1
  jy_step: 0.01
  chain: 21
  tol: 1.0e-05
  max_rank: 100000
  lattice: [2, 2]
- threads: 1
  mem_mb: 1500
  minutes: 60
  jy_from: 0.9
  jy_to: 1.1
  jy_step: 0.01
  chain: 21
  tol: 1.0e-05
  max_rank: 100000
  lattice: [3, 2]
- threads: 1
  mem_mb: 1500
  minutes: 60
  jy_from: 0.9
  jy_to: 1.1
  jy_step: 0.01
  chain: 21
  tol: 0.0001
  max_rank: 100000
  lattice: [3, 3]
- threads: 1
  mem_mb: 2500
  minutes: 60
  jy_from: 0.9
  jy_to: 1.1
  jy_step: 0.01
  chain: 7
  tol: 0.001
  max_rank: 2000
  lattice: [4, 3]
- threads: 1
  mem_mb: 3000
  minutes: 60
  jy_from: 0.9
  jy_to: 1.03
  jy_step: 0.01
  chain: 7
  tol: 0.001
  max_rank: 100000
  lattice: [4, 4]
- threads: 1
  mem_mb: 3000
  minutes: 80
  jy_from: 1.04
  jy_to: 1.1
  jy_step: 0.01
  chain: 4
  tol: 0.001
  max_rank: 2000
  lattice: [4, 4]
- threads: 1
  mem_mb: 5000
  minutes: 90
  jy_from: 0.9
  jy_to: 0.99
  jy_step: 0.01
  chain: 5
  tol: 0.001
  max_rank: 100000
  lattice: [5, 4]
- threads: 1
  mem_mb: 6000
  minutes: 70
  jy_from: 1.0
  jy_to: 1.1
  jy_step: 0.01
  chain: 6
  tol: 0.001
  max_rank: 400
  lattice: [5, 4]
fig7:
  lattices:
  - threads: 1
    mem_mb: 1500
    minutes: 60
    full_time: 15.0
    ensemble_time: 15.0
    steady_tol: 0.0
    trajectories: 0
    lattice: [2, 2]
    ranks: [3, 5, 8, 10, 12, 14]
  - threads: 1
    mem_mb: 1500
    minutes: 60
    full_time: 15.0
    ensemble_time: 15.0
    steady_tol: 0.0
    trajectories: 0
    lattice: [3, 2]
    ranks: [4, 7, 10, 14, 20, 28]
  - threads: 1
    mem_mb: 1500
    minutes: 60
    full_time: 15.0
    ensemble_time: 15.0
    steady_tol: 0.0
    trajectories: 0
    lattice: [3, 3]
    ranks: [6, 10, 14, 18, 24, 36]
  - threads: 1
    mem_mb: 5000
    minutes: 60
    full_time: 0.05
    ensemble_time: 0.3
    steady_tol: 0.0001
    trajectories: 0
    lattice: [4, 3]
    ranks: [8, 13, 18, 24, 36]
  - threads: 1
    mem_mb: 6000
    minutes: 100
    full_time: 0.0
    ensemble_time: 0.1
    steady_tol: 0.0001
    trajectories: 16
    lattice: [4, 4]
    ranks: [8, 17, 24]
  jy: 0.98
  time: 15.0
  dt: 0.01
fig8:
- threads: 1
  mem_mb: 1500
  minutes: 60
  extra_levels: [4, 8]
  tol: 0.001
  max_rank: 100000
  cavities: 2
  drives: [1.0, 2.0, 5.0, 10.0, 15.0, 20.0, 30.0, 40.0, 60.0]
  per_mode: [2, 3]
- threads: 1
  mem_mb: 1500
  minutes: 60
  extra_levels: []
  tol: 0.001
  max_rank: 100000
  cavities: 2
  drives: [80.0, 100.0]
  per_mode: [2, 3]
- threads: 1
  mem_mb: 3000
  minutes: 60
  extra_levels: [4, 8]
  tol: 0.001
  max_rank: 200
  cavities: 3
  drives: [1.0, 2.0, 5.0, 10.0, 15.0, 20.0, 30.0, 40.0]
  per_mode: [2, 3, 4, 5]
- threads: 1
  mem_mb: 3000
  minutes: 60
  extra_levels: []
  tol: 0.001
  max_rank: 200
  cavities: 3
  drives: [60.0]
  per_mode: [2, 3, 4, 5]
- threads: 1
  mem_mb: 3000
  minutes: 110
  extra_levels: []
  tol: 0.001
  max_rank: 64
  cavities: 3
  drives: [80.0, 100.0]
  per_mode: [3]
fig10:
- threads: 1
  mem_mb: 1500
  minutes: 60
  exact: true
  modes: 1
  photons: [2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]
  tol: 1.0e-11
  phase_tol: 1.0e-08
  extra_levels: [12]
- threads: 1
  mem_mb: 1500
  minutes: 60
  exact: false
  modes: 2
  photons: [2.0, 3.0, 4.0, 5.0]
  tol: 1.0e-06
  extra_levels: [12]
- threads: 1
  mem_mb: 1500
  minutes: 60
  exact: false
  modes: 2
  photons: [6.0, 7.0, 8.0]
  tol: 1.0e-09
  phase_tol: 1.0e-06
  extra_levels: [12]
- threads: 1
  mem_mb: 1500
  minutes: 60
  exact: false
  modes: 3
  photons: [2.0, 3.0]
  tol: 0.0001
  extra_levels: [12]
- threads: 1
  mem_mb: 1500
  minutes: 60
  exact: false
  modes: 3
  photons: [4.0]
  tol: 1.0e-05
  phase_tol: 0.0001
  extra_levels: [12]
- threads: 1
  mem_mb: 1500
  minutes: 60
  exact: false
  modes: 3
  photons: [5.0]
  tol: 1.0e-06
  phase_tol: 0.0001
  extra_levels: [12]
- threads: 1
  mem_mb: 3000
  minutes: 120
  exact: false
  modes: 3
  photons: [6.0]
  tol: 4.0e-07
  phase_tol: 0.0001
  extra_levels: [12]
- threads: 1
  mem_mb: 3000
  minutes: 130
  exact: false
  modes: 3
  photons: [7.0]
  tol: 4.0e-08
  phase_tol: 0.0001
  extra_levels: [12]
- threads: 1
  mem_mb: 3000
  minutes: 130
  exact: false
  modes: 3
  photons: [8.0]
  tol: 5.0e-09
  phase_tol: 0.0001
  extra_levels: [12]
seed: 1
fig2:
  lattice: [3, 3]
  jy: 1.0
  time: 6.0
  points: 241
  eps_max: 0.0001
  control: scaled_leakage
  intervals: [0.0, 0.2]
fig3:
  lattice: [3, 2]
  jy: 1.0
  time: 15.0
  thresholds: [0.01, 0.003, 0.001, 0.0003, 0.0001, 3.0e-05, 1.0e-05, 3.0e-06, 1.0e-06]
  controls: [leakage, scaled_leakage, residual, population_ratio]
fig9:
  lattice: [3, 2]
  hx: 0.75
  time: 50.0
  points: 301
  eps_min: 1.0e-05
  eps_max: 0.001
  control: scaled_leakage
  initial_rank: 6
fig11:
  lattice: [3, 3]
  jy: 1.0
  time: 6.0
  points: 121
  eps_max: 0.0001
  control: scaled_leakage
  pinv_atol: 1.0e-06
  pinv_rtol: 1.0e-05
  inverses: [smooth, hard]
