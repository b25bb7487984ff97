//! The receive buffers, and the registered ring through which the kernel takes them.

use std::alloc::{self, Layout};
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, Ordering};

use bytes::{Bytes, BytesMut};
use io_uring::Submitter;
use io_uring::types::BufRingEntry;

use super::RingOptions;

pub const GROUP: u16 = 0;

/// Each buffer is free, stocked (the kernel may fill it) or lent (a `Bytes` may refer to it).
///
/// The kernel takes buffers first in, first out, so a full ring would walk the whole pool through
/// the cache. Only as many are stocked as a turn needs, the most recently used first.
pub struct BufferPool {
    entries: NonNull<BufRingEntry>,
    layout: Layout,
    mask: u16,
    tail: u16,
    buffers: Vec<BytesMut>,
    size: usize,
    free: Vec<u16>,
    lent: Vec<u16>,
    stocked: usize,
    target: usize,
    read_budget: usize,
    turn: Turn,
}

/// What the kernel took since the last restocking.
#[derive(Default)]
struct Turn {
    buffers: usize,
    bytes: usize,
}

impl BufferPool {
    /// # Safety
    /// The pool must not be dropped while the ring has a receive in flight.
    pub unsafe fn register(submitter: &Submitter<'_>, options: &RingOptions) -> io::Result<Self> {
        let count = options.buffer_count.clamp(1, 1 << 15);
        let slots = count.next_power_of_two();
        let page = rustix::param::page_size();
        let bytes = (usize::from(slots) * size_of::<BufRingEntry>()).next_multiple_of(page);
        let layout = Layout::from_size_align(bytes, page).map_err(io::Error::other)?;
        // SAFETY: the layout is at least a page.
        let memory = unsafe { alloc::alloc_zeroed(layout) };
        let pool = Self {
            entries: NonNull::new(memory.cast()).ok_or(io::ErrorKind::OutOfMemory)?,
            layout,
            mask: slots - 1,
            tail: 0,
            buffers: vec![BytesMut::new(); count.into()],
            size: options.buffer_size,
            free: (0..count).rev().collect(),
            lent: Vec::with_capacity(count.into()),
            stocked: 0,
            target: 1,
            read_budget: options.read_budget,
            turn: Turn::default(),
        };
        // SAFETY: the memory is page-aligned, holds `slots` entries and lives as long as the pool.
        unsafe { submitter.register_buf_ring_with_flags(memory as u64, slots, GROUP, 0)? };
        Ok(pool)
    }

    pub fn stocked(&self) -> usize {
        self.stocked
    }

    pub fn lent(&self) -> usize {
        self.lent.len()
    }

    /// The bytes that the kernel put in a buffer.
    ///
    /// # Safety
    /// A completion must have reported `len` bytes in buffer `id`, and be taken only once.
    pub unsafe fn take(&mut self, id: u16, len: usize) -> Bytes {
        self.stocked -= 1;
        self.turn.buffers += 1;
        self.turn.bytes += len;
        self.lent.push(id);
        let buffer = &mut self.buffers[usize::from(id)];
        // SAFETY: the kernel wrote `len` bytes of the capacity it was offered, and is done with it.
        unsafe { buffer.set_len(len) };
        buffer.split().freeze()
    }

    /// Takes back the buffers that nothing refers to any more.
    pub fn reclaim(&mut self) {
        self.lent.retain(|&id| {
            let reclaimed = self.buffers[usize::from(id)].try_reclaim(self.size);
            if reclaimed {
                self.free.push(id);
            }
            !reclaimed
        });
    }

    /// Offers the kernel buffers for the next turn.
    pub fn restock(&mut self) {
        self.adapt_target();
        if self.stocked == 0 && self.free.is_empty() {
            // Every buffer is held, as by zero-copy sends to a stuck peer. Leave the oldest to its
            // holders so that reading goes on.
            let id = self.lent.remove(0);
            self.buffers[usize::from(id)] = BytesMut::new();
            self.free.push(id);
        }
        let before = self.tail;
        while self.stocked < self.target
            && let Some(id) = self.free.pop()
        {
            self.stock(id);
        }
        if self.tail != before {
            // SAFETY: the tail is an aligned u16 inside the ring, which the kernel only reads.
            let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.entries.as_ptr()).cast_mut()) };
            tail.store(self.tail, Ordering::Release);
        }
    }

    /// A flood gets the read budget. Many small reads, a buffer each, get as many as they need.
    fn adapt_target(&mut self) {
        let Turn { buffers, bytes } = std::mem::take(&mut self.turn);
        let least = self.read_budget.div_ceil(self.size).max(1);
        if bytes > self.read_budget {
            self.target = self.target * self.read_budget / bytes;
        } else if self.stocked == 0 && bytes * 2 <= self.read_budget && buffers > 0 {
            self.target *= 2;
        } else if buffers > 0 && buffers * 4 < self.target {
            self.target -= 1;
        }
        self.target = self.target.max(least).min(self.buffers.len());
    }

    fn stock(&mut self, id: u16) {
        let buffer = &mut self.buffers[usize::from(id)];
        // Allocates on a buffer's first use only.
        buffer.reserve(self.size);
        // SAFETY: the index is masked to the ring, and the kernel is done with that entry: no more
        // buffers exist than entries.
        let entry = unsafe { self.entries.add(usize::from(self.tail & self.mask)).as_mut() };
        entry.set_addr(buffer.spare_capacity_mut().as_mut_ptr() as u64);
        entry.set_len(self.size as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        self.stocked += 1;
    }
}

impl Drop for BufferPool {
    fn drop(&mut self) {
        // SAFETY: allocated with this layout, and by the promise to `register` no longer read.
        unsafe { alloc::dealloc(self.entries.as_ptr().cast(), self.layout) }
    }
}
