# For --use-plugin. Each job asks for its own CPUs, memory and time.
plugin: SLURM
plugin_args:
  # Your site's options for every job, such as --partition=short --account=lab.
  sbatch_args: --no-requeue
  max_jobs: 200
