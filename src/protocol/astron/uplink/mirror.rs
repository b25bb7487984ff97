//! The parent's copies of the post-removes, which it fires if this process dies.
//!
//! The parent can only clear a whole key. So when one of several holders clears it, the others'
//! copies are sent again.

use foldhash::HashMap;

use crate::protocol::astron::codec::Control;
use crate::routing::{Channel, ConnId};

/// A key with this many holders or bytes takes no newcomer, which bounds what is sent again.
const CROWD: usize = 8;
const CROWD_BYTES: usize = 4096;

/// One participant's bodies under one of its keys.
struct Holding<C> {
    owner: (ConnId, C),
    bodies: Vec<Box<[u8]>>,
    bytes: usize,
}

pub struct Mirror<C> {
    /// For a participant and its key, the key used at the parent: the same, unless that was crowded.
    keys_above: HashMap<(ConnId, C), C>,
    holdings: HashMap<C, Vec<Holding<C>>>,
    /// Stand-in keys count down from the top.
    last_stand_in: C,
}

impl<C: Channel> Mirror<C> {
    pub fn new() -> Self {
        Self { keys_above: HashMap::default(), holdings: HashMap::default(), last_stand_in: C::truncate(0) }
    }

    pub fn add(&mut self, conn: ConnId, key: C, body: &[u8], send: &mut impl FnMut(Control<'_, C>)) {
        let owner = (conn, key);
        let key = self.keys_above.get(&owner).copied().unwrap_or_else(|| self.admit(owner));
        let mut holdings = self.holdings.get_mut(&key).into_iter().flatten();
        if let Some(holding) = holdings.find(|holding| holding.owner == owner) {
            holding.bodies.push(body.into());
            holding.bytes += size_of::<Box<[u8]>>() + body.len();
        }
        send(Control::AddPostRemove(key, body));
    }

    pub fn clear(&mut self, conn: ConnId, key: C, send: &mut impl FnMut(Control<'_, C>)) {
        let owner = (conn, key);
        let Some(key) = self.keys_above.remove(&owner) else {
            // As astrond does, pass on the clearing of an unknown key, if that harms nobody.
            if !self.holdings.contains_key(&key) {
                send(Control::ClearPostRemoves(key));
            }
            return;
        };
        let mut others = self.holdings.remove(&key).unwrap_or_default();
        others.retain(|holding| holding.owner != owner);
        send(Control::ClearPostRemoves(key));
        others.iter().flat_map(|holding| &holding.bodies).for_each(|body| send(Control::AddPostRemove(key, body)));
        if !others.is_empty() {
            self.holdings.insert(key, others);
        }
    }

    /// Starts a holding, and returns its key at the parent.
    fn admit(&mut self, owner: (ConnId, C)) -> C {
        let is_crowded = self.holdings.get(&owner.1).is_some_and(|holdings| {
            holdings.len() >= CROWD || holdings.iter().map(|holding| holding.bytes).sum::<usize>() >= CROWD_BYTES
        });
        let key = if is_crowded { self.unused_key() } else { owner.1 };
        self.keys_above.insert(owner, key);
        let holdings = self.holdings.entry(key).or_insert_with(|| Vec::with_capacity(1));
        holdings.push(Holding { owner, bodies: Vec::with_capacity(1), bytes: 0 });
        key
    }

    fn unused_key(&mut self) -> C {
        loop {
            self.last_stand_in = self.last_stand_in.before().unwrap_or(C::truncate(u128::MAX));
            if !self.holdings.contains_key(&self.last_stand_in) {
                return self.last_stand_in;
            }
        }
    }
}
