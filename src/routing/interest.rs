//! Which other reactors may want an address.

use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::utils::CachePadded;
use foldhash::HashMap;
use foldhash::quality::RandomState;

use super::{ConnId, ReactorId, ReactorSet, Reading, SharedMap};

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

    /// Returns the version that has the change.
    fn publish(&self, key: u64, change: impl Fn(ReactorSet) -> ReactorSet) -> u64 {
        self.reactors.update(&key, |reactors| {
            Some(change(reactors.copied().unwrap_or_default())).filter(|reactors| !reactors.is_empty())
        });
        self.changes.fetch_add(1, Ordering::AcqRel) + 1
    }
}

/// One reactor's view of an [`InterestTable`]. It counts its own subscribers, and touches the
/// table only for an address's first and last.
///
/// Mail that was routed before a subscription went live is only a sample of its time: whatever
/// others here wanted. Giving it to the newcomer would leave gaps. So mail carries the version at
/// which it was routed, and a subscription takes only what is no older than itself.
pub struct Interest {
    table: Arc<InterestTable>,
    me: ReactorId,
    everyone_else: ReactorSet,
    wanted: HashMap<u64, Wanted>,
    /// The latest of all `since`.
    newest: u64,
    /// By slot, the version when that connection last dropped a subscription.
    narrowed: Vec<u64>,
}

struct Wanted {
    subscribers: u32,
    /// The version from which every lookup finds this reactor.
    since: u64,
}

impl Interest {
    pub fn new(table: Arc<InterestTable>, me: ReactorId) -> Self {
        let everyone_else = table.everyone.without(me);
        Self { table, me, everyone_else, wanted: HashMap::default(), newest: 0, narrowed: Vec::new() }
    }

    /// Live on every reactor by the time it returns.
    pub fn add(&mut self, address: impl Hash) {
        if self.is_solitary() {
            return;
        }
        let key = self.table.hasher.hash_one(address);
        let wanted = self.wanted.entry(key).or_insert_with(|| {
            self.newest = self.table.publish(key, |reactors| reactors.with(self.me));
            Wanted { subscribers: 0, since: self.newest }
        });
        wanted.subscribers += 1;
    }

    pub fn remove(&mut self, address: impl Hash) {
        let key = self.table.hasher.hash_one(address);
        if let Entry::Occupied(mut wanted) = self.wanted.entry(key) {
            wanted.get_mut().subscribers -= 1;
            if wanted.get().subscribers == 0 {
                wanted.remove();
                self.table.publish(key, |reactors| reactors.without(self.me));
            }
        }
    }

    /// The version from which mail for `address` is complete.
    pub fn since(&self, address: impl Hash) -> u64 {
        self.wanted.get(&self.table.hasher.hash_one(address)).map_or(0, |wanted| wanted.since)
    }

    /// Whether any subscription here is too new for mail that was routed `as_of` that version.
    #[inline]
    pub fn has_newer_than(&self, as_of: u64) -> bool {
        self.newest > as_of
    }

    /// `conn` has dropped a subscription that its others may overlap, and so have taken over from.
    pub fn note_narrowed(&mut self, conn: ConnId) {
        if self.narrowed.len() <= conn.slot() {
            self.narrowed.resize(conn.slot() + 1, 0);
        }
        self.narrowed[conn.slot()] = self.version();
    }

    /// Whether a subscription of `conn`'s that can overlap others takes mail of that version.
    pub fn admits(&self, conn: ConnId, since: u64, as_of: u64) -> bool {
        since <= as_of || self.narrowed.get(conn.slot()).is_some_and(|&narrowed| since <= narrowed)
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
}
