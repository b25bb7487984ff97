//! Finding the queues for a message.

use super::bindings::{Destination, Index};
use super::{Target, Topology, VhostId};
use crate::protocol::amqp::arena::Key;
use crate::protocol::amqp::fault::{Code, Outcome, Resource};
use crate::protocol::amqp::message::Message;
use crate::routing::topic::Walk;
use crate::routing::{ReactorId, ReactorSet};

/// The queues that one message goes to, each once.
#[derive(Default)]
pub struct Route {
    pub local: Vec<Key>,
    pub remote: Vec<Key>,
    /// The owners of `remote`.
    pub reactors: ReactorSet,
    /// Whether any of `remote` may turn the message away.
    pub may_reject: bool,
}

impl Route {
    pub fn is_empty(&self) -> bool {
        self.local.is_empty() && self.remote.is_empty()
    }

    fn clear(&mut self) {
        self.local.clear();
        self.remote.clear();
        (self.reactors, self.may_reject) = (ReactorSet::EMPTY, false);
    }

    #[inline]
    fn add(&mut self, target: Target, me: ReactorId) {
        if target.owner == me {
            self.local.push(target.id);
        } else {
            self.remote.push(target.id);
            self.reactors = self.reactors.with(target.owner);
            self.may_reject |= target.may_reject;
        }
    }
}

/// By slot, the last search that reached it. Starting a search clears them all.
#[derive(Default)]
struct Marks(Vec<u64>);

impl Marks {
    #[inline]
    fn is_new(&mut self, slot: usize, search: u64) -> bool {
        if self.0.len() <= slot {
            self.0.resize(slot + 1, 0);
        }
        std::mem::replace(&mut self.0[slot], search) != search
    }
}

/// The last route found, and scratch space for the next.
#[derive(Default)]
pub struct Router {
    pub route: Route,
    me: ReactorId,
    /// What `route` answers, unless it rested on headers: the topology's version and the host.
    answers: Option<(u64, VhostId)>,
    exchange: Vec<u8>,
    key: Vec<u8>,
    search: u64,
    queues_seen: Marks,
    exchanges_seen: Marks,
    to_visit: Vec<usize>,
    walk: Walk,
}

impl Router {
    pub fn new(me: ReactorId) -> Self {
        Self { me, ..Self::default() }
    }

    /// Routes what a client has published. A run of messages with one address is looked up once.
    #[inline]
    pub fn publish(&mut self, topology: &Topology, vhost: VhostId, message: &Message<'_>) -> Outcome {
        let question = Some((topology.version, vhost));
        if self.answers == question && self.key == message.key && self.exchange == message.exchange {
            return Ok(());
        }
        let host = &topology.vhosts[vhost.0];
        let resource = Resource::exchange(&host.name, message.exchange);
        let &start = host.exchanges.get(message.exchange).ok_or_else(|| resource.not_found())?;
        if topology.exchanges[start].spec.is_internal {
            return Err(Code::ACCESS_REFUSED.because(format_args!("cannot publish to internal {resource}")));
        }
        self.answers = question;
        message.exchange.clone_into(&mut self.exchange);
        message.key.clone_into(&mut self.key);
        self.search(topology, vhost, Some(start), message, &[]);
        Ok(())
    }

    /// Routes a dead letter to every queue but those named.
    pub fn dead_letter(&mut self, topology: &Topology, vhost: VhostId, message: &Message<'_>, except: &[&[u8]]) {
        self.answers = None;
        let start = topology.vhosts[vhost.0].exchanges.get(message.exchange).copied();
        self.search(topology, vhost, start, message, except);
    }

    fn search(
        &mut self,
        topology: &Topology,
        vhost: VhostId,
        start: Option<usize>,
        message: &Message<'_>,
        except: &[&[u8]],
    ) {
        let host = &topology.vhosts[vhost.0];
        self.search += 1;
        self.route.clear();
        for target in except.iter().filter_map(|&name| host.queues.get(name)) {
            self.queues_seen.is_new(target.id.slot(), self.search);
        }
        self.to_visit.extend(start);
        while let Some(id) = self.to_visit.pop() {
            if !self.exchanges_seen.is_new(id, self.search) {
                continue;
            }
            let (exchange, mut is_matched) = (&topology.exchanges[id], false);
            let mut found = |destination| {
                is_matched = true;
                match destination {
                    Destination::Exchange(next) => self.to_visit.push(next),
                    Destination::Queue(target) if self.queues_seen.is_new(target.id.slot(), self.search) => {
                        self.route.add(target, self.me);
                    }
                    Destination::Queue(_) => {}
                }
            };
            if !exchange.spec.name.is_empty() {
                exchange.index.matching(message, &mut self.walk, found);
            } else if let Some(&target) = host.queues.get(message.key) {
                found(Destination::Queue(target));
            }
            if matches!(exchange.index, Index::Headers(_)) {
                self.answers = None;
            }
            if let Some(alternate) = exchange.spec.alternate.as_ref().filter(|_| !is_matched) {
                self.to_visit.extend(host.exchanges.get(alternate));
            }
        }
    }
}
