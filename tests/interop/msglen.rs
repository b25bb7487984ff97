//! Outside clients: msglen.
