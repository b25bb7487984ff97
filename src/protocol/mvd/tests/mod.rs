//! Tests in the simulation.
