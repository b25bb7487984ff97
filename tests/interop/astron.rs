//! Outside clients: astron.
