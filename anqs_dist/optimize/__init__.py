"""Update targets, eigensolvers and optimisers."""
