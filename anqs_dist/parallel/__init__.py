"""Workers that compute in lockstep, their collectives, and the coordinator that directs them."""
