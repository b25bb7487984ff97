//! Sockets on a ring: requests in, events out.

mod events;

pub use events::Event;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem::{self, ManuallyDrop};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::time::Duration;

use bytes::Bytes;
use io_uring::{opcode, squeue, types::Fd};
use slab::Slab;
use socket2::Socket;

use super::buffers::{self, BufferPool};
use super::queue::Queue;
use super::transfer::{Landing, Transfer};
use super::{Parcel, RingError, RingOptions, RingUsage, Waker};

/// A socket that the ring owns. [`Ring::close`] consumes it, so it cannot name a successor.
#[derive(Debug)]
#[must_use]
pub struct Handle(usize);

/// What a send does when the socket has no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendMode {
    /// Reports zero bytes, so the parcel always comes back from the next [`Ring::enter`].
    Now,
    /// Waits until some of it fits.
    WhenReady,
}

/// The low byte of a request's tag. The rest is a slot or, from `CONNECT` on, a transfer.
mod kind {
    pub const WAKE: u8 = 0;
    pub const ACCEPT: u8 = 1;
    pub const RECEIVE: u8 = 2;
    pub const RECEIVE_FROM: u8 = 3;
    pub const CONNECT: u8 = 4;
    pub const SEND: u8 = 5;
    pub const SEND_TO: u8 = 6;
}

fn tag(index: usize, kind: u8) -> u64 {
    (index as u64) << 8 | u64::from(kind)
}

struct Slot {
    socket: Socket,
    token: u64,
    /// Requests that use the descriptor, and a place among the starved. It closes only at zero.
    uses: u32,
    closed: bool,
    /// The accept or receive that is in flight.
    inbound: Option<u64>,
    /// The connect or send that is in flight.
    outbound: Option<u64>,
    wants_input: bool,
    starved: bool,
    last_served: u64,
    landing: Option<Box<Landing>>,
}

/// Everything that requests in flight point to.
struct Lent {
    pool: BufferPool,
    slots: Slab<Slot>,
    #[expect(clippy::vec_box, reason = "the kernel holds their addresses")]
    transfers: Vec<Box<Transfer>>,
}

/// An io_uring with its sockets and buffers. It stays on the thread that made it.
pub struct Ring {
    queue: Queue,
    lent: ManuallyDrop<Lent>,
    idle_transfers: Vec<usize>,
    /// Sockets waiting for a buffer, the least recently served first so that a flood starves nobody.
    starved: BinaryHeap<Reverse<(u64, usize)>>,
    waker: Option<Waker>,
    reads: u64,
    shortages: u64,
    throttled: bool,
    zero_copy_from: usize,
}

impl Ring {
    pub fn new(options: &RingOptions) -> Result<Self, RingError> {
        let queue = Queue::new(options.depth).map_err(RingError::diagnose)?;
        // SAFETY: `drop` frees the pool only once nothing is in flight.
        let pool = unsafe { BufferPool::register(&queue.submitter(), options) };
        let pool = pool.map_err(RingError::diagnose)?;
        Ok(Self {
            queue,
            lent: ManuallyDrop::new(Lent { pool, slots: Slab::new(), transfers: Vec::new() }),
            idle_transfers: Vec::new(),
            starved: BinaryHeap::new(),
            waker: None,
            reads: 0,
            shortages: 0,
            throttled: false,
            zero_copy_from: options.zero_copy_from.unwrap_or(usize::MAX),
        })
    }

    /// Lets `waker` end a wait. Only the first waker counts.
    pub fn wake_on(&mut self, waker: Waker) {
        if self.waker.is_none() {
            self.waker = Some(waker);
            self.watch_waker();
        }
    }

    /// Takes over a socket. Its events carry `token`.
    pub fn add(&mut self, socket: Socket, token: u64) -> Handle {
        Handle(self.lent.slots.insert(Slot {
            socket,
            token,
            uses: 0,
            closed: false,
            inbound: None,
            outbound: None,
            wants_input: false,
            starved: false,
            last_served: self.reads,
            landing: None,
        }))
    }

    pub fn socket(&self, handle: &Handle) -> &Socket {
        &self.lent.slots[handle.0].socket
    }

    /// Bytes that the socket has taken and its peer has not acknowledged. Makes a system call.
    pub fn unacknowledged(&self, handle: &Handle) -> usize {
        let mut bytes: libc::c_int = 0;
        // SAFETY: this request writes one int, or on failure nothing.
        unsafe { libc::ioctl(self.socket(handle).as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes as usize
    }

    pub fn set_token(&mut self, handle: &Handle, token: u64) {
        self.lent.slots[handle.0].token = token;
    }

    pub fn accept(&mut self, handle: &Handle) {
        self.arm(handle.0, kind::ACCEPT);
    }

    pub fn receive(&mut self, handle: &Handle) {
        self.lent.slots[handle.0].wants_input = true;
        self.arm(handle.0, kind::RECEIVE);
    }

    /// Bytes that the kernel has already read still arrive.
    pub fn stop_receiving(&mut self, handle: &Handle) {
        let slot = &mut self.lent.slots[handle.0];
        if mem::take(&mut slot.wants_input)
            && let Some(tag) = slot.inbound
        {
            self.queue.cancel(tag);
        }
    }

    pub fn receive_datagrams(&mut self, handle: &Handle) {
        self.arm(handle.0, kind::RECEIVE_FROM);
    }

    pub fn connect(&mut self, handle: &Handle, to: SocketAddr) {
        self.transfer(handle, kind::CONNECT, Parcel::default(), |transfer, fd| transfer.connect(fd, to));
    }

    /// Two sends in flight on one socket would interleave: wait for [`Event::Sent`] in between.
    pub fn send(&mut self, handle: &Handle, parcel: Parcel, mode: SendMode) {
        debug_assert!(self.lent.slots[handle.0].outbound.is_none());
        let zero_copy = parcel.len() >= self.zero_copy_from;
        let now = libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT;
        self.transfer(handle, kind::SEND, parcel, |transfer, fd| match mode {
            SendMode::Now if zero_copy => transfer.send_zero_copy(fd, now),
            SendMode::Now => transfer.send(fd, now),
            SendMode::WhenReady => transfer.send(fd, libc::MSG_NOSIGNAL),
        });
    }

    /// Sends a datagram if the socket has room for it. Only a failure is reported.
    pub fn send_to(&mut self, handle: &Handle, to: SocketAddr, datagram: Bytes) {
        let mut parcel = Parcel::default();
        parcel.share(datagram);
        let flags = libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT;
        self.transfer(handle, kind::SEND_TO, parcel, |transfer, fd| transfer.send_to(fd, to, flags));
    }

    /// Cancels the socket's requests and closes it after the last. It has no further events.
    pub fn close(&mut self, handle: Handle) {
        let slot = &mut self.lent.slots[handle.0];
        slot.closed = true;
        for tag in [slot.inbound, slot.outbound].into_iter().flatten() {
            self.queue.cancel(tag);
        }
        self.free_if_done(handle.0);
    }

    /// While throttled the kernel gets no fresh buffers, so reading stops on every socket.
    pub fn throttle(&mut self, throttled: bool) {
        self.throttled = throttled;
    }

    /// Whether [`Self::enter`] has anything to do. Makes no system call, so it suits polling.
    pub fn has_work(&mut self) -> bool {
        self.replenish();
        self.queue.has_work()
    }

    /// Submits everything queued, then waits up to `patience` for an event.
    pub fn enter(&mut self, patience: Duration) {
        self.replenish();
        let more_to_feed = !self.starved.is_empty() && !self.throttled;
        self.queue.enter(if more_to_feed { Duration::ZERO } else { patience });
    }

    pub fn usage(&self) -> RingUsage {
        RingUsage { enters: self.queue.enters(), buffer_shortages: self.shortages, buffers_lent: self.lent.pool.lent() }
    }

    fn watch_waker(&mut self) {
        let Some(waker) = &self.waker else { return };
        let poll = opcode::PollAdd::new(Fd(waker.fd()), libc::POLLIN as u32).multi(true);
        // SAFETY: the ring keeps the waker for life.
        unsafe { self.queue.push(&poll.build().user_data(tag(0, kind::WAKE))) }
    }

    fn arm(&mut self, index: usize, kind: u8) {
        let slot = &mut self.lent.slots[index];
        if slot.closed || slot.starved || slot.inbound.is_some() {
            return;
        }
        let fd = slot.socket.as_raw_fd();
        let entry = match kind {
            kind::ACCEPT => opcode::AcceptMulti::new(Fd(fd)).flags(libc::SOCK_CLOEXEC).build(),
            kind::RECEIVE if slot.wants_input => opcode::RecvMulti::new(Fd(fd), buffers::GROUP).build(),
            kind::RECEIVE_FROM => slot.landing.get_or_insert_with(Landing::new).receive(fd),
            _ => return,
        };
        slot.uses += 1;
        slot.inbound = Some(tag(index, kind));
        // SAFETY: the slot, with its socket and landing, stays until `uses` is back to zero.
        unsafe { self.queue.push(&entry.user_data(tag(index, kind))) }
    }

    fn transfer(
        &mut self,
        handle: &Handle,
        kind: u8,
        parcel: Parcel,
        request: impl FnOnce(&mut Transfer, RawFd) -> squeue::Entry,
    ) {
        let Lent { slots, transfers, .. } = &mut *self.lent;
        let slot = &mut slots[handle.0];
        let index = self.idle_transfers.pop().unwrap_or_else(|| {
            transfers.push(Transfer::new());
            transfers.len() - 1
        });
        let transfer = &mut *transfers[index];
        (transfer.slot, transfer.parcel) = (handle.0, parcel);
        slot.uses += 1;
        if kind != kind::SEND_TO {
            slot.outbound = Some(tag(index, kind));
        }
        let entry = request(transfer, slot.socket.as_raw_fd());
        // SAFETY: the slot stays until the result, and the transfer until the last completion.
        unsafe { self.queue.push(&entry.user_data(tag(index, kind))) }
    }

    fn replenish(&mut self) {
        self.lent.pool.reclaim();
        if self.throttled {
            return;
        }
        self.lent.pool.restock();
        // Arming on an empty ring fails at once, so only as many are woken as there are buffers.
        for _ in 0..self.lent.pool.stocked() {
            let Some(Reverse((_, index))) = self.starved.pop() else { return };
            let slot = &mut self.lent.slots[index];
            slot.starved = false;
            slot.uses -= 1;
            self.arm(index, kind::RECEIVE);
            self.free_if_done(index);
        }
    }

    fn free_if_done(&mut self, index: usize) {
        if matches!(self.lent.slots[index], Slot { closed: true, uses: 0, .. }) {
            self.lent.slots.remove(index);
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        if !self.queue.quiesce() {
            // Leak what the kernel may still use, but hang up on the peers.
            for (_, slot) in &self.lent.slots {
                let _ = slot.socket.shutdown(std::net::Shutdown::Both);
            }
            return;
        }
        while let Some(completion) = self.queue.next_completion() {
            if completion.tag as u8 == kind::ACCEPT && completion.result >= 0 {
                // SAFETY: an accepted descriptor that nobody has seen.
                drop(unsafe { Socket::from_raw_fd(completion.result) });
            }
        }
        // SAFETY: nothing is in flight, and `lent` is not used again.
        unsafe { ManuallyDrop::drop(&mut self.lent) }
    }
}
