# snakemake --profile profiles/slurm --configfile config/paper.yaml
# Each job asks for the threads, mem_mb and minutes that the config gives it. Where the cluster
# needs them, add slurm_account and slurm_partition below.
executor: slurm
jobs: 100
latency-wait: 60
# The default, sacct, waits for ever on a cluster without accounting. The plugin still turns to it
# where squeue forgets finished jobs too soon.
slurm-status-command: squeue
default-resources:
  mem_mb: 1500
  runtime: 30
