//! Which NATS subscriptions to hold for what the clients here want.

use std::collections::{BTreeMap, BTreeSet};

use super::wire;
use crate::routing::topic::{self, TopicIndex, Walk};

/// Past this many ungrouped subscriptions, one to everything replaces them.
const MOST_HELD: usize = 16 * 1024;

const EVERYTHING: &str = "*.#";

/// A pattern that NATS can express, and its queue group.
pub type Key = (String, Option<String>);

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Subscribe(Key),
    Unsubscribe(Key),
}

/// An ungrouped pattern that another covers is not held. When the cover goes, those under it are
/// subscribed one call of [`Self::tidy`] before it is dropped, so that they miss nothing.
#[derive(Default)]
pub struct Interest {
    /// How many local subscriptions need each.
    wanted: BTreeMap<Key, usize>,
    /// The ungrouped among `wanted`.
    covers: TopicIndex<String>,
    /// The ungrouped patterns that are held.
    held: BTreeSet<String>,
    /// Those of `held` that the next tidying is to drop.
    retiring: BTreeSet<String>,
    is_untidy: bool,
    walk: Walk,
}

impl Interest {
    pub fn gain(&mut self, pattern: &str, group: Option<&str>) -> Vec<Step> {
        let mut steps = Vec::new();
        for pattern in wire::expressible(pattern) {
            let key = (pattern, group.map(String::from));
            let count = self.wanted.entry(key.clone()).or_default();
            *count += 1;
            if *count == 1 && (group.is_some() || self.gain_ungrouped(&key.0)) {
                steps.push(Step::Subscribe(key));
            }
        }
        let is_crowded = self.held.len() >= MOST_HELD && self.held.insert(EVERYTHING.into());
        steps.extend(is_crowded.then(|| Step::Subscribe((EVERYTHING.into(), None))));
        steps
    }

    /// A group is left at once, since NATS would go on giving it messages meant for one member.
    pub fn lose(&mut self, pattern: &str, group: Option<&str>) -> Vec<Step> {
        let mut steps = Vec::new();
        for pattern in wire::expressible(pattern) {
            let key = (pattern, group.map(String::from));
            let Some(count) = self.wanted.get_mut(&key) else { continue };
            *count -= 1;
            if *count == 0 {
                self.wanted.remove(&key);
                if group.is_some() {
                    steps.push(Step::Unsubscribe(key));
                } else {
                    self.covers.remove(key.0.as_bytes());
                    self.is_untidy = true;
                }
            }
        }
        steps
    }

    /// Moves one stage towards holding no more than is needed. Call it now and then.
    pub fn tidy(&mut self) -> Vec<Step> {
        if !self.is_untidy {
            return Vec::new();
        }
        let ungrouped = self.wanted.keys().filter(|(_, group)| group.is_none()).map(|(pattern, _)| pattern);
        let needed = ungrouped.filter(|pattern| wider(&self.covers, &mut self.walk, pattern).next().is_none());
        let mut needed: BTreeSet<_> = needed.take(MOST_HELD).cloned().collect();
        if needed.len() == MOST_HELD {
            needed = [EVERYTHING.into()].into();
        }
        let missing: Vec<_> = needed.difference(&self.held).cloned().collect();
        let spare: Vec<_> = self.held.difference(&needed).cloned().collect();
        let is_relied_on = |spare: &String| missing.iter().any(|new| topic::overlaps(spare.as_bytes(), new.as_bytes()));
        let is_due = |spare: &String| self.retiring.contains(spare) && !(spare.contains('*') && is_relied_on(spare));
        let (dropped, retiring): (BTreeSet<_>, _) = spare.into_iter().partition(is_due);
        self.held = needed.into_iter().chain(retiring.iter().cloned()).collect();
        (self.is_untidy, self.retiring) = (!retiring.is_empty(), retiring);
        let subscribed = missing.into_iter().map(|pattern| Step::Subscribe((pattern, None)));
        subscribed.chain(dropped.into_iter().map(|pattern| Step::Unsubscribe((pattern, None)))).collect()
    }

    /// Returns whether it needs a subscription of its own.
    fn gain_ungrouped(&mut self, pattern: &str) -> bool {
        self.is_untidy = true;
        *self.covers.entry(pattern.as_bytes()) = pattern.into();
        let is_staying = |wide: &str| self.held.contains(wide) && !self.retiring.contains(wide);
        let is_covered = is_staying(EVERYTHING) || wider(&self.covers, &mut self.walk, pattern).any(is_staying);
        !is_covered && self.held.insert(pattern.into())
    }
}

/// The other patterns that match all that `pattern` does.
fn wider<'a>(all: &'a TopicIndex<String>, walk: &'a mut Walk, pattern: &'a str) -> impl Iterator<Item = &'a str> {
    let others = all.matching(pattern.as_bytes(), walk).map(String::as_str).filter(move |&other| other != pattern);
    others.filter(move |other| topic::covers(other.as_bytes(), pattern.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(steps: Vec<Step>) -> String {
        let show = |step| match step {
            Step::Subscribe((pattern, _)) => format!("+{}", wire::subject(&pattern)),
            Step::Unsubscribe((pattern, _)) => format!("-{}", wire::subject(&pattern)),
        };
        steps.into_iter().map(show).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_cover_is_made_before_it_is_broken() {
        let mut interest = Interest::default();
        let gained = ["a.b", "a.b", "a.#", "a.c"].map(|pattern| shown(interest.gain(pattern, None)));
        assert_eq!(gained, ["+a.b", "", "+a +a.>", ""]);
        assert_eq!([(); 3].map(|()| shown(interest.tidy())), ["", "-a.b", ""]);
        assert_eq!(interest.lose("a.#", None), []);
        assert_eq!([(); 3].map(|()| shown(interest.tidy())), ["+a.b +a.c", "-a -a.>", ""]);
    }

    #[test]
    fn a_group_is_never_covered_and_is_left_with_its_last_member() {
        let mut interest = Interest::default();
        interest.gain("#", None);
        assert_eq!([(); 2].map(|()| shown(interest.gain("a", Some("g")))), ["+a", ""]);
        assert_eq!([(); 2].map(|()| shown(interest.lose("a", Some("g")))), ["", "-a"]);
    }

    #[test]
    fn a_crowd_of_subjects_becomes_one() {
        let mut interest = Interest::default();
        let steps: usize = (0..MOST_HELD + 100).map(|n| interest.gain(&n.to_string(), None).len()).sum();
        assert_eq!((steps, interest.tidy().len(), interest.tidy().len()), (MOST_HELD + 1, 0, MOST_HELD));
        assert_eq!(interest.held, [EVERYTHING.into()].into());
    }
}
