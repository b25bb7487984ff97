//! NATS sends a message once for each subscription that matches it. This keeps the first copy.
//!
//! A plain client's messages have no ids, and two may be identical. So when one subscription brings
//! a message, each of the others that match is noted as owing a copy, which is dropped when it comes.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use async_nats::{HeaderMap, Message};
use foldhash::HashMap;
use foldhash::quality::RandomState;

use crate::routing::topic::{TopicIndex, Walk};

/// The server sends a message's copies together, so only other publishers' can come in between.
const MOST_OWED: usize = 1024;

#[derive(Default)]
pub struct Copies {
    ids: TopicIndex<u64>,
    accounts: HashMap<u64, Account>,
    next_id: u64,
    walk: Walk,
    hasher: RandomState,
}

#[derive(Default)]
struct Account {
    /// Fingerprints, oldest first.
    owed: VecDeque<u64>,
    /// Whether it has brought anything, which shows that the server knows of it.
    is_live: bool,
}

impl Copies {
    /// Returns the id to give to [`Self::is_first`].
    pub fn add(&mut self, pattern: &str) -> u64 {
        self.next_id += 1;
        *self.ids.entry(pattern.as_bytes()) = self.next_id;
        self.accounts.insert(self.next_id, Account::default());
        self.next_id
    }

    pub fn remove(&mut self, pattern: &str) {
        self.ids.remove(pattern.as_bytes()).and_then(|id| self.accounts.remove(&id));
    }

    /// Copies that were on their way over a broken connection will never come.
    pub fn forgive(&mut self) {
        self.accounts.values_mut().for_each(|account| *account = Account::default());
    }

    pub fn is_first(&mut self, id: u64, message: &Message) -> bool {
        let fingerprint = std::cell::LazyCell::new(|| fingerprint(&self.hasher, message));
        let Some(account) = self.accounts.get_mut(&id) else { return false };
        if !std::mem::replace(&mut account.is_live, true) {
            // Whatever came before this message came before the server knew of the subscription.
            let before = account.owed.iter().rposition(|owed| *owed == *fingerprint).unwrap_or(account.owed.len());
            account.owed.drain(..before);
        }
        if let Some(at) = account.owed.iter().position(|owed| *owed == *fingerprint) {
            account.owed.remove(at);
            return false;
        }
        for other in self.ids.matching(message.subject.as_bytes(), &mut self.walk).filter(|&&other| other != id) {
            if let Some(Account { owed, .. }) = self.accounts.get_mut(other) {
                owed.drain(..owed.len().saturating_sub(MOST_OWED - 1));
                owed.push_back(*fingerprint);
            }
        }
        true
    }
}

fn fingerprint(hasher: &RandomState, message: &Message) -> u64 {
    let headers = message.headers.iter().flat_map(HeaderMap::iter);
    let headers = headers.flat_map(|(name, values)| values.iter().map(move |value| (name, value.as_str())));
    let whole = hasher.hash_one((message.subject.as_str(), message.reply.as_deref(), &message.payload));
    // Headers come in no fixed order.
    headers.fold(whole, |sum, header| sum.wrapping_add(hasher.hash_one(header)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(payload: &'static str) -> Message {
        let (subject, payload) = ("a.b".into(), payload.into());
        Message { subject, reply: None, payload, headers: None, status: None, description: None, length: 0 }
    }

    #[test]
    fn identical_messages_are_not_taken_for_copies() {
        let mut copies = Copies::default();
        let (one, two) = (copies.add("a.*"), copies.add("*.b"));
        let kept = [one, two, two, one, one, one, two, two].map(|id| copies.is_first(id, &message("same")));
        assert_eq!(kept, [true, false, true, false, true, true, false, false]);
    }

    #[test]
    fn a_subscription_can_end_between_two_copies() {
        let mut copies = Copies::default();
        let (one, two) = (copies.add("a.*"), copies.add("*.b"));
        assert!(copies.is_first(one, &message("1")));
        copies.remove("a.*");
        assert_eq!([copies.is_first(two, &message("1")), copies.is_first(two, &message("1"))], [false, true]);
    }

    #[test]
    fn a_new_subscription_owes_nothing_from_before_it_was_live() {
        let mut copies = Copies::default();
        let (old, new) = (copies.add("a.*"), copies.add("*.b"));
        let kept = [old, old, old, new].map(|id| copies.is_first(id, &message("same")));
        copies.remove("a.*");
        assert_eq!((kept, copies.is_first(new, &message("same"))), ([true, true, true, false], true));
    }
}
