//! Which topics' subscribers may have changed, so that churn elsewhere leaves a plan standing.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;

use crate::routing::topic;

const BUCKETS: usize = 1 << 12;

pub struct Changes {
    version: u64,
    /// By the hash of a pattern's words before its first wildcard, the version of its last change.
    latest: Box<[u64]>,
    hasher: RandomState,
}

impl Changes {
    /// Every topic has changed since version 0.
    pub fn new() -> Self {
        Self { version: 1, latest: vec![1; BUCKETS].into(), hasher: RandomState::default() }
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn note(&mut self, pattern: &[u8]) {
        self.version += 1;
        self.latest[self.bucket(topic::literal_prefix(pattern))] = self.version;
    }

    pub fn may_concern(&self, topic: &[u8], since: u64) -> bool {
        topic::prefixes(topic).any(|prefix| self.latest[self.bucket(prefix)] > since)
    }

    fn bucket(&self, prefix: &[u8]) -> usize {
        self.hasher.hash_one(prefix) as usize % BUCKETS
    }
}
