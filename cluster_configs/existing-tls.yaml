# A scheduler that is already running, reached over TLS. docs/clusters.md shows how to start one.
kind: existing
address: tls://127.0.0.1:8786     # or 'scheduler_file: scheduler.json'
tls:                              # relative paths start at this file's directory
  ca_file: ~/.anqs/cert.pem
  cert: ~/.anqs/cert.pem
  key: ~/.anqs/key.pem
# collectives: direct             # workers exchange their arrays in clear, which is much faster
# min_workers: 8                  # wait for this many before starting
# device: cuda                    # the default asks the workers
