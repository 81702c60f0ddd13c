"""The network and its samplers in torch, for any device. A GPU runs this; it is also the readable twin."""
