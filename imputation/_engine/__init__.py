"""Planning a job and running its chains: in strata, on executors and from checkpoints."""
