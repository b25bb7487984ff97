//! The magi protocol.
