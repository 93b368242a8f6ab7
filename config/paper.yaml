# The paper's full sizes, for a cluster. The 5x4 lattice past the transition needs tens of
# gigabytes and days of processor time. config/full.yaml is what has been run.
name: paper

fig2: {time: 15, points: 601}

xyz:
  - {lattice: [2, 2], tol: 1.0e-5, chain: 21}
  - {lattice: [3, 2], tol: 1.0e-5, chain: 21}
  - {lattice: [3, 3], tol: 1.0e-5, chain: 21}
  - {lattice: [4, 3], tol: 1.0e-4, threads: 2, mem_mb: 4000}
  - {lattice: [4, 4], max_rank: 6000, chain: 3, threads: 8, mem_mb: 24000, minutes: 480}
  - {lattice: [5, 4], max_rank: 8000, chain: 1, threads: 16, mem_mb: 120000, minutes: 1440}

gap:
  - {lattice: [2, 2], chain: 21}
  - {lattice: [3, 2], chain: 21}
  - {lattice: [3, 3], chain: 3}
  - {lattice: [4, 3], tol: 1.0e-2, max_rank: 1000, chain: 1, threads: 8, mem_mb: 24000, minutes: 1440}

fig7:
  lattices:
    - {lattice: [2, 2], ranks: [3, 5, 8, 10, 12, 14]}
    - {lattice: [3, 2], ranks: [4, 7, 10, 14, 20, 28]}
    - {lattice: [3, 3], ranks: [6, 10, 14, 18, 24, 36]}
    - {lattice: [4, 3], ranks: [8, 13, 18, 24, 36], mem_mb: 6000, minutes: 240}
    - {lattice: [4, 4], ranks: [8, 17, 24, 32, 48], full_time: 0, ensemble_time: 0.5, steady_tol: 3.0e-5, trajectories: 10000, mem_mb: 6000, minutes: 2880}

fig8:
  - {cavities: 2, drives: [1, 2, 5, 10, 15, 20, 25, 30, 40, 50, 60, 80], per_mode: [2, 3]}
  - {cavities: 3, drives: [1, 2, 5, 10, 15, 20, 25, 30, 40, 50, 60, 80], per_mode: [2, 3, 4, 5], threads: 4, mem_mb: 8000}

fig10:
  - {modes: 1, photons: [2, 3, 4, 5, 6, 7, 8], tol: 1.0e-11, exact: true}
  - {modes: 2, photons: [2, 3, 4, 5], tol: 1.0e-8, exact: true, minutes: 240}
  - {modes: 2, photons: [6, 7, 8], tol: 1.0e-10, minutes: 240}
  - {modes: 3, photons: [2, 3, 4, 5, 6, 7, 8], tol: 1.0e-7, threads: 8, mem_mb: 16000, minutes: 1440}

fig11: {time: 15, points: 301}
