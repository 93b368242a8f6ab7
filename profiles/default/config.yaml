# Snakemake applies this profile by itself.

# A killed run goes on with the same command: unfinished outputs are made again, and no stale lock
# stands in the way. The price is that nothing stops two runs of one config from starting together.
rerun-incomplete: true
nolock: true
# Jupyter's kernels can pick the same port when they start side by side.
retries: 1
# Snakemake wakes once in this span for every job that has finished, and waits as long at the end.
# With its default of one second, the waking comes to a third of a core in a long run.
max-jobs-per-timespan: 500/5s
