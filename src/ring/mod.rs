//! io_uring behind safe types. Whatever the kernel may touch is owned here until its last completion.
//!
//! A turn is: queue requests on a [`Ring`], call [`Ring::enter`], then take [`Ring::next_event`]
//! until it runs dry.

#![allow(unsafe_code)]

mod allocator;
mod buffers;
mod error;
mod parcel;
mod queue;
mod sockets;
mod transfer;
mod waker;

pub use allocator::return_free_memory;
pub use error::RingError;
pub use parcel::Parcel;
pub use sockets::{Event, Handle, Ring, SendMode};
pub use waker::Waker;

/// The sizes of one ring and its receive buffers.
#[derive(Clone, Copy, Debug)]
pub struct RingOptions {
    /// Submission queue entries. The completion queue has four times as many.
    pub depth: u32,
    /// Bytes in one receive buffer.
    pub buffer_size: usize,
    /// Receive buffers in the pool, at most 32,768.
    pub buffer_count: u16,
    /// Bytes to read in one turn under a flood.
    pub read_budget: usize,
    /// Sends of this many bytes or more are zero-copy.
    pub zero_copy_from: Option<usize>,
}

/// What a ring holds at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct RingUsage {
    /// Calls to `io_uring_enter` so far.
    pub enters: u64,
    /// Times that a socket had to wait for a receive buffer.
    pub buffer_shortages: u64,
    /// Receive buffers that something still refers to.
    pub buffers_lent: usize,
}
