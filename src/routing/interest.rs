//! Which other reactors may want an address.

use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::utils::CachePadded;
use foldhash::HashMap;
use foldhash::quality::RandomState;

use super::{ReactorId, ReactorSet, Reading, SharedMap};

/// Five entries a shard at 300,000 addresses, in half a megabyte.
const SHARDS: usize = 1 << 16;

/// The subscription snapshot of one protocol. It holds reactors, not connections.
///
/// Addresses are kept as hashes. A collision costs a needless letter and nothing else, since the
/// reactor that receives it looks in its own exact index.
pub struct InterestTable {
    reactors: SharedMap<u64, ReactorSet>,
    hasher: RandomState,
    changes: CachePadded<AtomicU64>,
    everyone: ReactorSet,
}

impl InterestTable {
    pub fn new(reactors: usize) -> Arc<Self> {
        Arc::new(Self {
            reactors: SharedMap::with_shards(if reactors == 1 { 1 } else { SHARDS }),
            hasher: RandomState::default(),
            changes: CachePadded::default(),
            everyone: ReactorSet::first(reactors),
        })
    }
}

/// One reactor's view of an [`InterestTable`]. It counts its own subscribers, and touches the
/// table only for an address's first and last.
pub struct Interest {
    table: Arc<InterestTable>,
    me: ReactorId,
    everyone_else: ReactorSet,
    subscribers: HashMap<u64, u32>,
}

impl Interest {
    pub fn new(table: Arc<InterestTable>, me: ReactorId) -> Self {
        Self { everyone_else: table.everyone.without(me), table, me, subscribers: HashMap::default() }
    }

    /// Live on every reactor by the time it returns.
    pub fn add(&mut self, address: impl Hash) {
        if self.is_solitary() {
            return;
        }
        let key = self.table.hasher.hash_one(address);
        let count = self.subscribers.entry(key).or_insert(0);
        *count += 1;
        if *count == 1 {
            self.publish(key, ReactorSet::with);
        }
    }

    pub fn remove(&mut self, address: impl Hash) {
        let key = self.table.hasher.hash_one(address);
        if let Entry::Occupied(mut count) = self.subscribers.entry(key) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
                self.publish(key, ReactorSet::without);
            }
        }
    }

    /// A lone reactor has nobody to tell or to ask.
    #[inline]
    pub fn is_solitary(&self) -> bool {
        self.everyone_else.is_empty()
    }

    /// Every other reactor with a subscriber to any of `addresses`, and now and then some without.
    pub fn others<A: Hash>(&self, addresses: impl IntoIterator<Item = A>, reading: &Reading) -> ReactorSet {
        self.others_since(self.version(), addresses, reading)
    }

    /// As [`Self::others`], for addresses that were worked out from the table at `version`.
    #[inline]
    pub fn others_since<A: Hash>(
        &self,
        version: u64,
        addresses: impl IntoIterator<Item = A>,
        reading: &Reading,
    ) -> ReactorSet {
        let mut found = ReactorSet::EMPTY;
        for address in addresses {
            let reactors = self.table.reactors.get(&self.table.hasher.hash_one(address), reading);
            found |= reactors.copied().unwrap_or_default();
        }
        // A subscriber that moves between two of the addresses could slip past both probes.
        if self.version() == version { found.without(self.me) } else { self.everyone_else }
    }

    /// Moves whenever the table does. Read it before the lookups whose answers are cached under it.
    #[inline]
    pub fn version(&self) -> u64 {
        self.table.changes.load(Ordering::Acquire)
    }

    fn publish(&self, key: u64, change: fn(ReactorSet, ReactorId) -> ReactorSet) {
        self.table.reactors.update(&key, |reactors| {
            let reactors = change(reactors.copied().unwrap_or_default(), self.me);
            (!reactors.is_empty()).then_some(reactors)
        });
        self.table.changes.fetch_add(1, Ordering::AcqRel);
    }
}
