//! What all the engines of one relay hold in common.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use crossbeam::queue::SegQueue;
use crossbeam::utils::CachePadded;

use super::mailbox::Batch;
use super::memory::Memory;

pub struct Commons {
    /// Unbounded in form only: each sender limits what it has outstanding.
    pub(super) inboxes: Box<[SegQueue<Arc<Batch>>]>,
    pub(super) memory: Memory,
    pub(super) connections: CachePadded<AtomicUsize>,
}

impl Commons {
    pub fn new(reactors: usize, memory_limit: usize) -> Arc<Self> {
        Arc::new(Self {
            inboxes: (0..reactors).map(|_| SegQueue::new()).collect(),
            memory: Memory::new(memory_limit),
            connections: CachePadded::default(),
        })
    }

    pub fn memory(&self) -> super::MemoryUsage {
        self.memory.usage()
    }
}
