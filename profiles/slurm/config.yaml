# snakemake --profile profiles/slurm --configfile config/paper.yaml
# Each job asks for the threads, mem_mb and minutes that the config gives it, and with `device: gpu`
# the large ones ask for a GPU. Add --account and --partition below if the cluster needs them.

# srun returns when its job ends, with its exit code. So nothing depends on how long SLURM
# remembers a job, or on accounting.
executor: cluster-sync
cluster-sync-submit-cmd: >-
  srun --disable-status --job-name={rule} --ntasks=1 --cpus-per-task={threads}
  --mem={resources.mem_mb} --time={resources.runtime}
  $(test {resources.gpu} = 0 || echo --gpus={resources.gpu})
jobs: 100
latency-wait: 60
default-resources:
  mem_mb: 1500
  runtime: 30
  gpu: 0
