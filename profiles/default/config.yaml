# Snakemake applies this profile by itself. It lets a killed run go on with the same command:
# unfinished outputs are made again, and no stale lock stands in the way. The price is that
# nothing stops two runs of the same config from starting side by side.
rerun-incomplete: true
nolock: true
