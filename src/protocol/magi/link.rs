//! One link, and the lists of groups that the neighbours on it have sent.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::Name;
use super::frame::{self, Dialect};
use super::notice::{self, Edit, Flaw, Summary};
use super::outlet::Lane;

pub const MAX_NEIGHBOURS: usize = 4096;

/// How far a link's routing messages may run ahead of the time that they are charged.
const ROUTING_BURST: Duration = Duration::from_secs(1);

/// What an edit does to a list.
#[derive(Default)]
pub struct Difference {
    pub added: BTreeSet<Name>,
    pub removed: BTreeSet<Name>,
}

pub struct Link {
    /// Unknown on an accepted link until it speaks.
    pub lane: Option<Lane>,
    pub has_spoken: bool,
    /// Between garbage and the next frame.
    pub is_adrift: bool,
    pub neighbours: BTreeMap<Name, BTreeSet<Name>>,
    /// How many of the neighbours list each group.
    pub groups: BTreeMap<Name, usize>,
    /// The names in all the lists together.
    pub listed: usize,
    pub reserved: usize,
    paid_until: Instant,
}

impl Link {
    pub fn new(now: Instant) -> Self {
        Self {
            lane: None,
            has_spoken: false,
            is_adrift: false,
            neighbours: BTreeMap::new(),
            groups: BTreeMap::new(),
            listed: 0,
            reserved: 0,
            paid_until: now,
        }
    }

    /// Works out an edit and checks it against its summary. Nothing changes yet.
    pub fn check(&self, neighbour: &[u8], edit: Edit, summary: Summary, dialect: Dialect) -> Result<Difference, Flaw> {
        let empty = BTreeSet::new();
        let list = self.neighbours.get(neighbour).unwrap_or(&empty);
        let (mut added, mut removed): (BTreeSet<_>, BTreeSet<_>) = match edit {
            Edit::Set(names) => {
                let names = BTreeSet::from_iter(names);
                let gone = list - &names;
                (names, gone)
            }
            Edit::Add(names) => (BTreeSet::from_iter(names), BTreeSet::new()),
            Edit::Delete(names) => (BTreeSet::new(), BTreeSet::from_iter(names)),
            Edit::AddThenDelete(added, deleted) => (BTreeSet::from_iter(added), BTreeSet::from_iter(deleted)),
        };
        added.retain(|name| !list.contains(name) && !removed.contains(name));
        removed.retain(|name| list.contains(name));
        let after = list.union(&added).filter(|name| !removed.contains(*name));
        if list.len() + added.len() - removed.len() != summary.count {
            Err("its count is not that of the list")
        } else if notice::checksum(dialect, after.map(|name| &name[..])) != summary.checksum {
            Err("its checksum is not that of the list")
        } else {
            Ok(Difference { added, removed })
        }
    }

    /// Changes a neighbour's list. Returns what that does to the link as a whole.
    pub fn apply(&mut self, neighbour: &[u8], mut difference: Difference) -> Difference {
        let Some(list) = self.neighbours.get_mut(neighbour) else { return Difference::default() };
        self.listed = self.listed + difference.added.len() - difference.removed.len();
        difference.added.retain(|name| {
            list.insert(name.clone());
            !matches!(&name[..], frame::ALL | frame::NEIGHBOURS) && {
                let listers = self.groups.entry(name.clone()).or_default();
                *listers += 1;
                *listers == 1
            }
        });
        difference.removed.retain(|name| {
            list.remove(name);
            let Some(listers) = self.groups.get_mut(name) else { return false };
            *listers -= 1;
            *listers == 0 && self.groups.remove(name).is_some()
        });
        difference
    }

    /// Charges for a routing message. Returns until when the link must rest, if it must.
    pub fn charge(&mut self, now: Instant, cost: Duration) -> Option<Instant> {
        self.paid_until = self.paid_until.max(now) + cost;
        (self.paid_until > now + ROUTING_BURST).then(|| self.paid_until - ROUTING_BURST)
    }
}
