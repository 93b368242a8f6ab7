# The run to publish, sized for five to six hours on two cores with 22 GB:
#
#     make publish CONFIG=config/full.yaml CORES=2
#
# Jobs start in the order of their minutes. Time sets the caps on the rank here, and not memory.
name: full

xyz:
  - {lattice: [2, 2], tol: 1.0e-5, chain: 21}
  - {lattice: [3, 2], tol: 1.0e-5, chain: 21}
  - {lattice: [3, 3], tol: 1.0e-4, chain: 21}
  - {lattice: [4, 3], max_rank: 2000, mem_mb: 2500}
  - {lattice: [4, 4], jy_to: 0.98, chain: 9, mem_mb: 3000}
  - {lattice: [4, 4], jy_from: 0.99, max_rank: 6000, chain: 1, mem_mb: 8000, minutes: 140}
  # One cap for all these points, since a change of it would put a step into the slopes.
  - {lattice: [5, 4], max_rank: 400, chain: 1, mem_mb: 11000, minutes: 150}

gap:
  - {lattice: [2, 2], chain: 21}
  - {lattice: [3, 2], chain: 21}
  - {lattice: [3, 3], jy_from: 0.96, jy_step: 0.02, tol: 1.0e-2, chain: 4}

fig7:
  lattices:
    - {lattice: [2, 2], ranks: [3, 5, 8, 10, 12, 14]}
    - {lattice: [3, 2], ranks: [4, 7, 10, 14, 20, 28]}
    - {lattice: [3, 3], ranks: [6, 10, 14, 18, 24, 36]}
    - {lattice: [4, 3], ranks: [8, 13, 18, 24, 36], full_time: 0.05, ensemble_time: 0.3, steady_tol: 1.0e-4, mem_mb: 5000}
    - {lattice: [4, 4], ranks: [8, 17, 24], full_time: 0, ensemble_time: 0.1, steady_tol: 1.0e-4, trajectories: 16, mem_mb: 6000, minutes: 100}

fig8:
  - {cavities: 2, drives: [1, 2, 5, 10, 15, 20, 30, 40, 60], per_mode: [2, 3], extra_levels: [4, 8]}
  - {cavities: 2, drives: [80, 100], per_mode: [2, 3]}
  - {cavities: 3, drives: [1, 2, 5, 10, 15, 20, 30, 40], per_mode: [2, 3, 4, 5], extra_levels: [4, 8], max_rank: 200, mem_mb: 3000}
  - {cavities: 3, drives: [60], per_mode: [2, 3, 4, 5], max_rank: 200, mem_mb: 3000}
  - {cavities: 3, drives: [80, 100], per_mode: [3], max_rank: 64, mem_mb: 3000, minutes: 110}

fig10:  # A bit-flip figure is fitted only if tol is well below it.
  - {modes: 1, photons: [2, 3, 4, 5, 6, 7, 8], tol: 1.0e-11, phase_tol: 1.0e-8, extra_levels: [12], exact: true}
  - {modes: 2, photons: [2, 3, 4, 5], tol: 1.0e-6, extra_levels: [12]}
  - {modes: 2, photons: [6, 7, 8], tol: 1.0e-9, phase_tol: 1.0e-6, extra_levels: [12]}
  - {modes: 3, photons: [2, 3], tol: 1.0e-4, extra_levels: [12]}
  - {modes: 3, photons: [4], tol: 1.0e-5, phase_tol: 1.0e-4, extra_levels: [12]}
  - {modes: 3, photons: [5], tol: 1.0e-6, phase_tol: 1.0e-4, extra_levels: [12]}
  - {modes: 3, photons: [6], tol: 4.0e-7, phase_tol: 1.0e-4, extra_levels: [12], mem_mb: 3000, minutes: 120}
  - {modes: 3, photons: [7], tol: 4.0e-8, phase_tol: 1.0e-4, extra_levels: [12], mem_mb: 3000, minutes: 130}
  - {modes: 3, photons: [8], tol: 5.0e-9, phase_tol: 1.0e-4, extra_levels: [12], mem_mb: 3000, minutes: 130}
