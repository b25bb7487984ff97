//! Outside clients: admin.
