# Worker jobs on Slurm, one node each. The coordinator runs where you type the command.
# Set queue, account and interface for your site, then check the script with --dry-run.
kind: slurm
jobs: 2
gpus: 4                 # in each job, with one worker each; for CPU workers give 'processes' instead
cores: 16               # in each job
memory: 128GB           # in each job; leave it out for the site's default
walltime: 12:00:00
queue: gpu
# account: my-project
log_directory: ~/anqs-logs
# local_directory: $TMPDIR/dask   # expanded on the node, as is 'python: ~/venv/bin/python'
worker_wait: 3600       # seconds to wait without any worker, the time in the queue included

# The network that joins the login node and the compute nodes ('ip address' lists them).
# Without tls, whoever can reach it can run code under your account: see docs/clusters.md.
interface: ib0
# tls:
#   ca_file: ~/.anqs/cert.pem
#   cert: ~/.anqs/cert.pem
#   key: ~/.anqs/key.pem
# collectives: direct   # with tls: let the workers exchange their arrays in clear, which is much faster

# protocol: ucx         # in place of tls; needs distributed-ucxx-cu12 or distributed-ucxx-cu13
# ucx:
#   infiniband: true
#   rdmacm: true

# directives:           # more #SBATCH lines
#   - --constraint=a100
#   - --mem-per-gpu=32G # replaces 'memory'
# prologue:             # shell commands that run before the workers start
#   - module load cuda
