"""The sinks, which receive a run's lines and results, and publish, store or report them. `base` has the interface."""
