# Worker processes on this machine's CPUs. Everything listens on loopback only.
#   anqs run molecule.xyz --cluster cluster_configs/local.yaml
kind: local
workers: 2
# threads: 4            # for each worker; the default shares out the cores
# dashboard: 8787       # Dask's dashboard on 127.0.0.1:8787; needs bokeh
