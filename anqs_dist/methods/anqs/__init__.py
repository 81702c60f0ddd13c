"""The method of arXiv:2408.07625: train a network on the energy among its likeliest determinants."""
