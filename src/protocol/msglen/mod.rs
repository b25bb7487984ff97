//! The msglen protocol.
