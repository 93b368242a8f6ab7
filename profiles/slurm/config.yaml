# snakemake --profile profiles/slurm --configfile config/paper.yaml
# Each job asks for the threads, mem_mb and minutes that the config gives it. Where the cluster
# needs them, add slurm_account and slurm_partition below.
executor: slurm
jobs: 100
latency-wait: 60
default-resources:
  mem_mb: 1500
  runtime: 30
