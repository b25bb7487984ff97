//! Work for the micro-benchmarks.
