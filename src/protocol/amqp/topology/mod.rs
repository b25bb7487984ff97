//! One reactor's copy of the exchanges, the queues' names and the bindings.
//!
//! Applying a [`Change`] depends on nothing but the changes before it, so all copies agree, down
//! to the keys that they give to queues.

mod bindings;
mod router;
mod spec;

pub use router::{Route, Router};
pub use spec::{ExchangeKind, ExchangeSpec, Overflow, Policy, QueueSpec, consumer_priority};

use std::rc::Rc;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use slab::Slab;

use super::Name;
use super::arena::{Arena, Key};
use super::fault::{Outcome, Resource};
use super::ledger::Charge;
use crate::routing::{ConnId, ReactorId};
use bindings::{Binding, Destination, Index};

/// What the memory limit is charged for an exchange or a queue, on each reactor.
const DECLARATION_BYTES: usize = 1536;

const BUILT_IN: [(&str, ExchangeKind); 6] = [
    ("", ExchangeKind::Direct),
    ("amq.direct", ExchangeKind::Direct),
    ("amq.fanout", ExchangeKind::Fanout),
    ("amq.topic", ExchangeKind::Topic),
    ("amq.headers", ExchangeKind::Headers),
    ("amq.match", ExchangeKind::Headers),
];

/// A queue, as any reactor addresses it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub id: Key,
    pub owner: ReactorId,
    /// Whether it turns messages away when full, so that a confirm must wait for its word.
    pub may_reject: bool,
}

/// A binding, as a client asks for it.
#[derive(Clone)]
pub struct Link {
    pub vhost: Name,
    pub source: Name,
    pub destination: Name,
    pub is_to_queue: bool,
    pub key: Name,
    /// A sorted table.
    pub arguments: Name,
    pub asker: ConnId,
}

#[derive(Clone)]
pub enum Change {
    DeclareExchange(ExchangeSpec),
    DeleteExchange {
        vhost: Name,
        name: Name,
        if_unused: bool,
    },
    DeclareQueue(Arc<QueueSpec>),
    /// Its owner has already let it go, with this many messages.
    DeleteQueue(Key, usize),
    Bind(Link),
    Unbind(Link),
}

impl Change {
    /// The most that it adds to one copy.
    pub fn footprint(&self) -> usize {
        match self {
            Self::DeclareExchange(_) | Self::DeclareQueue(_) => DECLARATION_BYTES,
            Self::Bind(link) => bindings::footprint(&link.key, &link.arguments),
            Self::DeleteExchange { .. } | Self::DeleteQueue(..) | Self::Unbind(_) => 0,
        }
    }
}

pub enum Applied {
    Done,
    NewQueue(Target),
    OldQueue(Target),
}

/// A virtual host's position in this copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct VhostId(usize);

struct Vhost {
    name: Name,
    exchanges: HashMap<Name, usize>,
    queues: HashMap<Name, Target>,
}

pub struct Exchange {
    pub spec: ExchangeSpec,
    index: Index,
    outgoing: HashMap<Rc<Binding>, Charge>,
    incoming: HashSet<Rc<Binding>>,
    /// Absent for those that are built in.
    charge: Option<Charge>,
}

impl Exchange {
    pub fn is_built_in(&self) -> bool {
        self.charge.is_none()
    }

    pub fn bindings(&self) -> usize {
        self.outgoing.len()
    }
}

struct QueueEntry {
    spec: Arc<QueueSpec>,
    incoming: HashSet<Rc<Binding>>,
    _charge: Charge,
}

#[derive(Default)]
pub struct Topology {
    vhosts: Vec<Vhost>,
    exchanges: Slab<Exchange>,
    queues: Arena<QueueEntry>,
    /// Moves with every change.
    version: u64,
}

impl Topology {
    /// A virtual host starts to exist when it is first named. The credentials bound their number.
    pub fn vhost(&mut self, name: &[u8]) -> VhostId {
        if let Some(position) = self.vhosts.iter().position(|vhost| *vhost.name == *name) {
            return VhostId(position);
        }
        let (id, vhost) = (VhostId(self.vhosts.len()), Name::from(name));
        self.vhosts.push(Vhost { name: vhost.clone(), exchanges: HashMap::default(), queues: HashMap::default() });
        for (name, kind) in BUILT_IN {
            let (vhost, name) = (vhost.clone(), name.as_bytes().into());
            let spec = ExchangeSpec {
                vhost,
                name,
                kind,
                is_durable: true,
                auto_deletes: false,
                is_internal: false,
                alternate: None,
            };
            self.add_exchange(id, spec, None);
        }
        id
    }

    pub fn exchange(&self, vhost: VhostId, name: &[u8]) -> Option<&Exchange> {
        self.vhosts[vhost.0].exchanges.get(name).map(|&id| &self.exchanges[id])
    }

    pub fn exchanges(&self) -> impl Iterator<Item = &Exchange> {
        self.exchanges.iter().map(|(_, exchange)| exchange)
    }

    pub fn queue(&self, vhost: VhostId, name: &[u8]) -> Option<(Target, &Arc<QueueSpec>)> {
        self.vhosts[vhost.0].queues.get(name).map(|&target| (target, &self.queues[target.id].spec))
    }

    /// The exchange and the key of each of a queue's bindings.
    pub fn bindings_of(&self, queue: Key) -> impl Iterator<Item = (&[u8], &[u8])> {
        let bindings = self.queues.get(queue).into_iter().flat_map(|entry| &entry.incoming);
        bindings.map(|binding| (&*self.exchanges[binding.source].spec.name, &*binding.key))
    }

    pub fn count_bindings(&self, queue: Key) -> usize {
        self.queues.get(queue).map_or(0, |entry| entry.incoming.len())
    }

    /// Whatever the change creates keeps `charge`.
    pub fn apply(&mut self, change: &Change, charge: Charge) -> Outcome<Applied> {
        self.version += 1;
        match change {
            Change::DeclareExchange(spec) => self.declare_exchange(spec, charge)?,
            Change::DeleteExchange { vhost, name, if_unused } => self.delete_exchange(vhost, name, *if_unused)?,
            Change::DeclareQueue(spec) => return self.declare_queue(spec, charge),
            Change::DeleteQueue(id, _) => self.delete_queue(*id),
            Change::Bind(link) => self.bind(link, charge)?,
            Change::Unbind(link) => {
                if let Ok(binding) = self.resolve(link) {
                    self.unbind(vec![Rc::new(binding)]);
                }
            }
        }
        Ok(Applied::Done)
    }

    fn declare_exchange(&mut self, spec: &ExchangeSpec, charge: Charge) -> Outcome {
        let vhost = self.vhost(&spec.vhost);
        match self.exchange(vhost, &spec.name) {
            Some(current) => spec.agree(&current.spec)?,
            None => self.add_exchange(vhost, spec.clone(), Some(charge)),
        }
        Ok(())
    }

    fn add_exchange(&mut self, vhost: VhostId, spec: ExchangeSpec, charge: Option<Charge>) {
        let (name, index) = (spec.name.clone(), Index::new(spec.kind));
        let exchange = Exchange { spec, index, outgoing: HashMap::default(), incoming: HashSet::default(), charge };
        self.vhosts[vhost.0].exchanges.insert(name, self.exchanges.insert(exchange));
    }

    fn delete_exchange(&mut self, vhost: &[u8], name: &[u8], if_unused: bool) -> Outcome {
        let vhost = self.vhost(vhost);
        let Some(&id) = self.vhosts[vhost.0].exchanges.get(name) else { return Ok(()) };
        if if_unused && self.exchanges[id].bindings() > 0 {
            return Err(self.exchanges[id].spec.resource().is("in use"));
        }
        let bindings = self.remove_exchange(id);
        self.unbind(bindings);
        Ok(())
    }

    /// Returns its bindings, which their other ends still hold.
    fn remove_exchange(&mut self, id: usize) -> Vec<Rc<Binding>> {
        let Exchange { spec, outgoing, incoming, .. } = self.exchanges.remove(id);
        let vhost = self.vhost(&spec.vhost);
        self.vhosts[vhost.0].exchanges.remove(&spec.name);
        outgoing.into_keys().chain(incoming).collect()
    }

    fn declare_queue(&mut self, spec: &Arc<QueueSpec>, _charge: Charge) -> Outcome<Applied> {
        let vhost = self.vhost(&spec.vhost);
        if let Some((target, current)) = self.queue(vhost, &spec.name) {
            return spec.agree(current).map(|()| Applied::OldQueue(target));
        }
        let id = self.queues.insert(QueueEntry { spec: spec.clone(), incoming: HashSet::default(), _charge });
        let target =
            Target { id, owner: spec.creator.reactor(), may_reject: spec.policy.overflow != Overflow::DropHead };
        self.vhosts[vhost.0].queues.insert(spec.name.clone(), target);
        Ok(Applied::NewQueue(target))
    }

    fn delete_queue(&mut self, id: Key) {
        let Some(QueueEntry { spec, incoming, .. }) = self.queues.remove(id) else { return };
        let vhost = self.vhost(&spec.vhost);
        self.vhosts[vhost.0].queues.remove(&spec.name);
        self.unbind(incoming.into_iter().collect());
    }

    fn resolve(&mut self, link: &Link) -> Outcome<Binding> {
        let vhost = self.vhost(&link.vhost);
        let exchange = |name: &Name| {
            let found = self.vhosts[vhost.0].exchanges.get(name).copied();
            found.ok_or_else(|| Resource::exchange(&link.vhost, name).not_found())
        };
        let source = exchange(&link.source)?;
        let destination = if link.is_to_queue {
            let missing = || Resource::queue(&link.vhost, &link.destination).not_found();
            let (target, spec) = self.queue(vhost, &link.destination).ok_or_else(missing)?;
            spec.admit(link.asker)?;
            Destination::Queue(target)
        } else {
            Destination::Exchange(exchange(&link.destination)?)
        };
        Ok(Binding { source, destination, key: link.key.clone(), arguments: link.arguments.clone() })
    }

    fn incoming(&mut self, destination: Destination) -> Option<&mut HashSet<Rc<Binding>>> {
        match destination {
            Destination::Queue(target) => self.queues.get_mut(target.id).map(|queue| &mut queue.incoming),
            Destination::Exchange(id) => self.exchanges.get_mut(id).map(|exchange| &mut exchange.incoming),
        }
    }

    fn bind(&mut self, link: &Link, charge: Charge) -> Outcome {
        let binding = Rc::new(self.resolve(link)?);
        let source = &mut self.exchanges[binding.source];
        if !source.outgoing.contains_key(&binding) {
            source.index.insert(&binding)?;
            source.outgoing.insert(binding.clone(), charge);
            if let Some(incoming) = self.incoming(binding.destination) {
                incoming.insert(binding);
            }
        }
        Ok(())
    }

    /// An auto-delete exchange goes with its last binding, which may set off others in turn.
    fn unbind(&mut self, mut bindings: Vec<Rc<Binding>>) {
        while let Some(binding) = bindings.pop() {
            if let Some(incoming) = self.incoming(binding.destination) {
                incoming.remove(&binding);
            }
            if let Some(source) = self.exchanges.get_mut(binding.source)
                && source.outgoing.remove(&binding).is_some()
            {
                source.index.remove(&binding);
                if source.spec.auto_deletes && source.outgoing.is_empty() {
                    bindings.extend(self.remove_exchange(binding.source));
                }
            }
        }
    }
}
