//! The state of connections, channels and consumers, on the reactor that has the socket.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use smallvec::{SmallVec, smallvec};

use super::Name;
use super::arena::Key;
use super::broker::Call;
use super::fault::{Code, Fault, Outcome};
use super::ledger::Charge;
use super::message::{Outlet, Stored};
use super::permissions::Login;
use super::queue::{Verdict, Window};
use super::topology::Target;
use crate::security::Grant;

pub enum Stage {
    AwaitingHeader,
    AwaitingLogin,
    AwaitingTune(Arc<Grant>),
    AwaitingOpen(Arc<Grant>),
    Open(Rc<Login>),
    /// We have sent `connection.close`, and wait for the answer.
    Failed(Fault),
    /// The client has sent it, and is left to drop the socket.
    Finished,
}

pub struct Session {
    pub stage: Stage,
    pub peer: IpAddr,
    pub name: Option<String>,
    pub frame_max: usize,
    pub channel_max: u16,
    pub heartbeat: Duration,
    /// Half-intervals since it last sent anything.
    pub silence: u8,
    /// When its timer is set for.
    pub alarm: Option<Instant>,
    pub hears_cancels: bool,
    pub hears_blocks: bool,
    /// How many reactors hold it back for want of memory.
    pub blocks: u32,
    /// `None` for a channel that we have closed, until the client answers.
    pub channels: BTreeMap<u16, Option<Key>>,
    pub consumers: usize,
    pub exclusive_queues: BTreeSet<Key>,
    /// The method that it is waiting on.
    pub call: Option<Call>,
    pub _charge: Charge,
}

impl Session {
    pub const BYTES: usize = 1024;

    pub fn is_open(&self) -> bool {
        matches!(self.stage, Stage::Open(_))
    }
}

pub enum Mode {
    Plain,
    /// With the number of the last message published.
    Confirm(u64),
    Transaction(Transaction),
}

#[derive(Default)]
pub struct Transaction {
    /// Each with its `mandatory` flag.
    pub messages: Vec<(Rc<Stored>, bool)>,
    pub rulings: Vec<Ruling>,
}

/// A delivery that awaits its acknowledgement.
#[derive(Clone, Copy)]
pub struct Receipt {
    pub queue: Target,
    pub serial: u64,
    /// Whether it took a place in the channel's window, as `basic.get` does not.
    pub is_counted: bool,
}

/// A client's verdict on one delivery.
#[derive(Clone, Copy)]
pub struct Ruling {
    tag: u64,
    pub receipt: Receipt,
    pub verdict: Verdict,
}

/// A message whose frames are still coming.
pub struct Incoming {
    pub exchange: Name,
    pub key: Name,
    pub is_mandatory: bool,
    /// The size of the body and the properties, once the header has come.
    pub header: Option<(usize, Box<[u8]>)>,
    pub body: Vec<u8>,
    pub charge: Charge,
}

pub struct Channel {
    pub outlet: Outlet,
    pub last_tag: u64,
    pub receipts: BTreeMap<u64, Receipt>,
    pub subscriptions: BTreeMap<Name, Key>,
    pub mode: Mode,
    pub incoming: Option<Box<Incoming>>,
    /// For consumers that start from now on.
    pub prefetch: u16,
    pub window: Option<Arc<Window>>,
    /// What an empty queue name stands for.
    pub last_declared: Option<Name>,
    /// The queue of an unanswered `basic.get`.
    pub fetching_from: Option<Target>,
    /// The consumer of direct replies, and the name that reaches it.
    pub reply_consumer: Option<(Key, Name)>,
    _charge: Charge,
}

impl Channel {
    pub const BYTES: usize = 1024;

    pub fn new(outlet: Outlet, _charge: Charge) -> Self {
        Self {
            outlet,
            last_tag: 0,
            receipts: BTreeMap::new(),
            subscriptions: BTreeMap::new(),
            mode: Mode::Plain,
            incoming: None,
            prefetch: 0,
            window: None,
            last_declared: None,
            fetching_from: None,
            reply_consumer: None,
            _charge,
        }
    }

    pub fn queue_name(&self, given: &[u8]) -> Outcome<Name> {
        match given {
            [] => self.last_declared.clone().ok_or_else(|| Code::NOT_FOUND.because("no previously declared queue")),
            _ => Ok(given.into()),
        }
    }

    /// Numbers a delivery, and keeps its receipt if it is to be acknowledged.
    #[inline]
    pub fn next_tag(&mut self, receipt: Option<Receipt>) -> u64 {
        self.last_tag += 1;
        if let Some(receipt) = receipt {
            self.receipts.insert(self.last_tag, receipt);
        }
        self.last_tag
    }

    /// Moves out the receipts that an acknowledgement names, oldest first.
    pub fn rule(&mut self, tag: u64, is_multiple: bool, verdict: Verdict) -> Outcome<SmallVec<[Ruling; 4]>> {
        let unknown = || Code::PRECONDITION_FAILED.because(format_args!("unknown delivery tag {tag}"));
        let ruling = |(tag, receipt)| Ruling { tag, receipt, verdict };
        if !is_multiple {
            Ok(smallvec![ruling(self.receipts.remove_entry(&tag).ok_or_else(unknown)?)])
        } else if tag == 0 || self.receipts.contains_key(&tag) {
            let last = if tag == 0 { u64::MAX } else { tag };
            Ok(self.receipts.extract_if(..=last, |_, _| true).map(ruling).collect())
        } else {
            Err(unknown())
        }
    }

    /// Forgets the open transaction's messages, and takes its acknowledgements back.
    pub fn roll_back(&mut self) {
        if let Mode::Transaction(transaction) = &mut self.mode {
            let rulings = std::mem::take(transaction).rulings;
            self.receipts.extend(rulings.into_iter().map(|ruling| (ruling.tag, ruling.receipt)));
        }
    }
}

/// A consumer, as its channel knows it.
pub struct Subscription {
    pub channel: Key,
    pub tag: Name,
    /// Its `basic.deliver` frame, up to the exchange. The last nine bytes change with each message.
    pub opening: Box<[u8]>,
    /// Absent while its reply queue is being made.
    pub queue: Option<Target>,
    pub acknowledges: bool,
    /// Bytes from another reactor that its queue has not yet been told have arrived.
    pub unreported: usize,
    pub _charge: Charge,
}

impl Subscription {
    pub const BYTES: usize = 1024;
}
