//! What one reactor's links have been told: to each, the union of the others' groups.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Range;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::Name;
use super::frame::Dialect;
use super::groups::Groups;
use super::notice::{self, Summary};
use crate::routing::ConnId;

/// Withdrawals wait and additions do not. Otherwise a brief membership could circle a loop of
/// relays for ever, its `del` always just behind its `add`.
const WITHDRAWAL_DELAY: Duration = Duration::from_millis(100);

/// The links that a group is advertised to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    Nobody,
    AllBut(ConnId),
    Everyone,
}

impl Audience {
    fn includes(self, link: ConnId) -> bool {
        self != Self::Nobody && self != Self::AllBut(link)
    }

    fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nobody, only) | (only, Self::Nobody) => only,
            _ if self == other => self,
            _ => Self::Everyone,
        }
    }
}

/// Groups whose audiences have all grown, or have all shrunk: before and after.
#[derive(Default)]
pub struct Changes(Vec<(Name, Audience, Audience)>);

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn concerning(&self, link: ConnId) -> Vec<Name> {
        let changed = self.0.iter().filter(|(_, before, after)| before.includes(link) != after.includes(link));
        changed.map(|(name, ..)| name.clone()).collect()
    }
}

/// The advertised names, sorted and joined, so that a link's checksum is a pass over a few slices.
#[derive(Default)]
struct Roll {
    joined: Vec<u8>,
    /// For each link, where the names lie that it alone wants.
    left_out: HashMap<ConnId, Vec<Range<usize>>>,
    /// By dialect, the checksum of everything.
    whole: [Option<u32>; 2],
}

impl Roll {
    fn new(told: &BTreeMap<Name, Audience>) -> Self {
        let mut roll = Self::default();
        for (name, audience) in told {
            let start = roll.joined.len();
            roll.joined.extend_from_slice(name);
            if let Audience::AllBut(link) = *audience {
                roll.left_out.entry(link).or_default().push(start..roll.joined.len());
            }
        }
        roll
    }
}

#[derive(Default)]
pub struct Adverts {
    told: BTreeMap<Name, Audience>,
    roll: Option<Roll>,
    joined: BTreeSet<Name>,
    /// Groups that a link has left, and when to say so.
    left: BTreeMap<Name, Instant>,
}

impl Adverts {
    pub fn len(&self) -> usize {
        self.told.len()
    }

    pub fn note_joined(&mut self, name: &Name, groups: &Groups) {
        let told = self.audience(name);
        if told.union(groups.audience(name)) != told {
            self.joined.insert(name.clone());
        }
    }

    /// Returns when to call [`Self::withdraw`].
    pub fn note_left(&mut self, name: &Name, now: Instant) -> Instant {
        self.left.insert(name.clone(), now + WITHDRAWAL_DELAY);
        now + WITHDRAWAL_DELAY
    }

    #[inline]
    pub fn has_additions(&self) -> bool {
        !self.joined.is_empty()
    }

    pub fn add(&mut self, groups: &Groups) -> Changes {
        let joined = mem::take(&mut self.joined);
        self.change(joined, |name, told| told.union(groups.audience(name)))
    }

    /// Call [`Self::add`] first. Returns also when to call again.
    pub fn withdraw(&mut self, groups: &Groups, now: Instant) -> (Changes, Option<Instant>) {
        let due: Vec<_> = self.left.extract_if(.., |_, due| *due <= now).map(|(name, _)| name).collect();
        let again = (!self.left.is_empty()).then(|| now + WITHDRAWAL_DELAY);
        (self.change(due, |name, _| groups.audience(name)), again)
    }

    pub fn list(&self, link: ConnId) -> Vec<Name> {
        self.told.iter().filter(|(_, audience)| audience.includes(link)).map(|(name, _)| name.clone()).collect()
    }

    pub fn summary(&mut self, link: ConnId, dialect: Dialect) -> Summary {
        let Roll { joined, left_out, whole } = self.roll.get_or_insert_with(|| Roll::new(&self.told));
        let Some(gaps) = left_out.get(&link) else {
            let checksum = *whole[dialect as usize].get_or_insert_with(|| notice::checksum(dialect, [&joined[..]]));
            return Summary { count: self.told.len(), checksum };
        };
        let starts = [0].into_iter().chain(gaps.iter().map(|gap| gap.end));
        let ends = gaps.iter().map(|gap| gap.start).chain([joined.len()]);
        let checksum = notice::checksum(dialect, starts.zip(ends).map(|(start, end)| &joined[start..end]));
        Summary { count: self.told.len() - gaps.len(), checksum }
    }

    fn audience(&self, name: &Name) -> Audience {
        self.told.get(name).copied().unwrap_or(Audience::Nobody)
    }

    fn change(&mut self, names: impl IntoIterator<Item = Name>, to: impl Fn(&Name, Audience) -> Audience) -> Changes {
        let mut changes = Changes::default();
        for name in names {
            let before = self.audience(&name);
            let after = to(&name, before);
            match after {
                _ if after == before => continue,
                Audience::Nobody => self.told.remove(&name),
                _ => self.told.insert(name.clone(), after),
            };
            self.roll = None;
            changes.0.push((name, before, after));
        }
        changes
    }
}
