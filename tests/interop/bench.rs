//! Outside clients: bench.
