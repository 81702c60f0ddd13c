# One worker for each GPU of this machine. Needs anqs-dist[cuda12] or anqs-dist[cuda13].
#   anqs doctor --cluster cluster_configs/local-cuda.yaml
kind: local-cuda
# workers: 4            # the first four GPUs in CUDA_VISIBLE_DEVICES; the default is all
# protocol: ucx         # needs distributed-ucxx-cu12 or distributed-ucxx-cu13
# ucx:
#   nvlink: true
