//! Dripline messages.
