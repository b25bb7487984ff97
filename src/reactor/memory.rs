//! The memory limit: shared totals, and each reactor's account with them.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::utils::CachePadded;

/// Reactors draw on the totals in steps of this size, so that messages cause no shared writes.
const GRANULE: usize = 32 * 1024;

pub struct Memory {
    limit: usize,
    queued: CachePadded<AtomicUsize>,
    stored: CachePadded<AtomicUsize>,
}

/// Bytes counted against the limit, to within a few granules a reactor.
#[derive(Clone, Copy, Debug)]
pub struct MemoryUsage {
    pub limit: usize,
    /// Passing through: backlogs, mail and unparsed input.
    pub queued: usize,
    /// Kept by protocols: subscriptions, queues and stores.
    pub stored: usize,
}

impl MemoryUsage {
    /// From three quarters on, a connection's backlog is held to its share of the last quarter.
    pub fn is_tight(self) -> bool {
        self.queued + self.stored >= self.limit / 4 * 3
    }

    pub fn is_exhausted(self) -> bool {
        self.queued + self.stored >= self.limit
    }
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        Self { limit, queued: CachePadded::default(), stored: CachePadded::default() }
    }

    pub fn add_queued(&self, bytes: usize) {
        self.queued.fetch_add(bytes, Relaxed);
    }

    pub fn remove_queued(&self, bytes: usize) {
        self.queued.fetch_sub(bytes, Relaxed);
    }

    pub fn usage(&self) -> MemoryUsage {
        MemoryUsage { limit: self.limit, queued: self.queued.load(Relaxed), stored: self.stored.load(Relaxed) }
    }
}

/// Bytes that one reactor has drawn from the totals and not yet used.
#[derive(Default)]
pub struct Account {
    queued_credit: usize,
    stored_credit: usize,
    /// Bytes freed since the allocator was last asked to give memory back.
    pub returned: usize,
}

impl Account {
    /// Records that something queued went from `before` bytes to `after`.
    pub fn requeue(&mut self, memory: &Memory, before: usize, after: usize) {
        draw(&memory.queued, &mut self.queued_credit, after.saturating_sub(before), usize::MAX);
        repay(&memory.queued, &mut self.queued_credit, before.saturating_sub(after));
    }

    /// Stored state cannot be shed, so it gets half the limit and leaves traffic room to move.
    pub fn reserve(&mut self, memory: &Memory, bytes: usize) -> bool {
        draw(&memory.stored, &mut self.stored_credit, bytes, memory.limit / 2)
    }

    pub fn overdraw(&mut self, memory: &Memory, bytes: usize) {
        draw(&memory.stored, &mut self.stored_credit, bytes, usize::MAX);
    }

    pub fn unreserve(&mut self, memory: &Memory, bytes: usize) {
        self.returned += repay(&memory.stored, &mut self.stored_credit, bytes);
    }

    /// Hands back all credit, which makes the totals exact.
    pub fn settle(&mut self, memory: &Memory) {
        for (total, credit) in [(&memory.queued, &mut self.queued_credit), (&memory.stored, &mut self.stored_credit)] {
            if *credit > 0 {
                total.fetch_sub(std::mem::take(credit), Relaxed);
            }
        }
    }
}

fn draw(total: &AtomicUsize, credit: &mut usize, bytes: usize, ceiling: usize) -> bool {
    if bytes > *credit {
        let step = (bytes - *credit).max(GRANULE);
        let within = |used: usize| used.checked_add(step).filter(|&after| after <= ceiling);
        if total.fetch_update(Relaxed, Relaxed, within).is_err() {
            return false;
        }
        *credit += step;
    }
    *credit -= bytes;
    true
}

fn repay(total: &AtomicUsize, credit: &mut usize, bytes: usize) -> usize {
    *credit += bytes;
    if *credit <= 2 * GRANULE {
        return 0;
    }
    let surplus = std::mem::replace(credit, GRANULE) - GRANULE;
    total.fetch_sub(surplus, Relaxed);
    surplus
}
