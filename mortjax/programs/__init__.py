"""Running a model's program: handlers, the sampler's target, replay and simulation."""
