# The run that is to be published, sized for two cores and 24 GB:
#
#     make publish CONFIG=config/full.yaml CORES=2
#
# It has not been run. Its time, about 10 hours, is an estimate, scaled from the published points
# at smaller ranks; so are mem_mb and minutes. Jobs start in the order of their minutes. One with
# two threads has the machine, and so the memory, to itself. Each costly point is a job of its
# own, so a killed run loses an hour at most.
name: full

xyz:
  - {lattice: [2, 2], tol: 1.0e-5, chain: 21}
  - {lattice: [3, 2], tol: 1.0e-5, chain: 21}
  - {lattice: [3, 3], tol: 1.0e-4, chain: 21}
  - {lattice: [4, 3], tol: 3.0e-4, mem_mb: 4000}
  - {lattice: [4, 4], jy_to: 1.03, mem_mb: 3000}
  - {lattice: [4, 4], jy_from: 1.04, max_rank: 5000, chain: 1, threads: 2, mem_mb: 22000, minutes: 180}
  - {lattice: [5, 4], jy_to: 0.99, chain: 2, mem_mb: 8000, minutes: 90}
  - {lattice: [5, 4], jy_from: 1.0, jy_to: 1.09, max_rank: 1000, chain: 1, threads: 2, mem_mb: 22000, minutes: 240}

gap:
  - {lattice: [2, 2], chain: 21}
  - {lattice: [3, 2], chain: 21}
  - {lattice: [3, 3], jy_from: 0.96, jy_step: 0.02, chain: 4}
  - {lattice: [4, 3], jy_from: 1.02, jy_step: 0.02, tol: 1.0e-2, max_rank: 300, chain: 1, mem_mb: 8000, minutes: 90}

fig7:
  lattices:
    - {lattice: [2, 2], ranks: [3, 5, 8, 10, 12, 14]}
    - {lattice: [3, 2], ranks: [4, 7, 10, 14, 20, 28]}
    - {lattice: [3, 3], ranks: [6, 10, 14, 18, 24, 36]}
    - {lattice: [4, 3], ranks: [8, 13, 18, 24, 36], full_time: 0.05, ensemble_time: 0.3, steady_tol: 3.0e-5, mem_mb: 5000}
    - {lattice: [4, 4], ranks: [8, 17, 24, 32], full_time: 0, ensemble_time: 0.1, steady_tol: 3.0e-5, trajectories: 24, mem_mb: 6000, minutes: 120}

fig8:
  - {cavities: 2, drives: [1, 2, 5, 10, 15, 20, 30, 40, 60, 80, 100, 120], per_mode: [2, 3], extra_levels: [4, 8]}
  - {cavities: 3, drives: [1, 2, 5, 10, 15, 20, 30, 40, 60], per_mode: [2, 3, 4, 5], extra_levels: [4, 8], max_rank: 200, mem_mb: 3000}
  - {cavities: 3, drives: [80, 100, 120], per_mode: [2, 3, 4], max_rank: 200, mem_mb: 10000, minutes: 120}

fig10:
  - {modes: 1, photons: [2, 3, 4, 5, 6, 7, 8], tol: 1.0e-11, phase_tol: 1.0e-8, extra_levels: [12, 18], exact: true}
  - {modes: 2, photons: [2, 3, 4, 5], tol: 1.0e-7, phase_tol: 1.0e-6, extra_levels: [12]}
  - {modes: 2, photons: [6, 7, 8], tol: 1.0e-9, phase_tol: 1.0e-6, extra_levels: [12]}
  - {modes: 3, photons: [2, 3, 4], tol: 1.0e-5, phase_tol: 1.0e-4, extra_levels: [12], mem_mb: 3000}
  - {modes: 3, photons: [5], tol: 1.0e-6, phase_tol: 1.0e-4, extra_levels: [12], mem_mb: 3000}
  - {modes: 3, photons: [6], tol: 2.0e-7, phase_tol: 1.0e-4, extra_levels: [12], mem_mb: 6000, minutes: 90}
  - {modes: 3, photons: [7], tol: 3.0e-8, phase_tol: 1.0e-4, extra_levels: [12], mem_mb: 8000, minutes: 90}
  - {modes: 3, photons: [8], tol: 4.0e-9, phase_tol: 1.0e-4, extra_levels: [12], mem_mb: 10000, minutes: 120}
