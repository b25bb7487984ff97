//! This relay's queue groups, which it serves by itself when NATS cannot pick a member.

use std::collections::{BTreeMap, BTreeSet};

use crate::routing::topic::{TopicIndex, Walk};

/// Posted to every reactor when a member joins or leaves.
pub struct GroupChange {
    pub pattern: String,
    pub group: String,
    pub is_gained: bool,
}

#[derive(Default)]
pub struct Groups {
    /// For each pattern, its groups and their numbers of members.
    members: TopicIndex<BTreeMap<String, usize>>,
    walk: Walk,
}

impl Groups {
    pub fn apply(&mut self, GroupChange { pattern, group, is_gained }: &GroupChange) {
        let groups = self.members.entry(pattern.as_bytes());
        let members = groups.entry(group.clone()).or_default();
        *members = if *is_gained { *members + 1 } else { members.saturating_sub(1) };
        if *members == 0 {
            groups.remove(group);
        }
        if groups.is_empty() {
            self.members.remove(pattern.as_bytes());
        }
    }

    pub fn matching(&mut self, topic: &str) -> BTreeSet<&String> {
        self.members.matching(topic.as_bytes(), &mut self.walk).flat_map(BTreeMap::keys).collect()
    }
}
