//! The mvd protocol.
