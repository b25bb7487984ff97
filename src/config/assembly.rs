//! A configuration, turned into the parts of a relay.

use std::net::TcpListener;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;

use super::values::show_size;
use crate::protocol::{Endpoint, Gate, Kind, Service, Setup};
use crate::reactor::{DriverOptions, EngineOptions, Plan};
use crate::security::Security;

pub type SideJob = Box<dyn FnOnce(Arc<Plan>, Option<TcpListener>) -> LocalBoxFuture<'static, ()> + Send>;

/// Work for the side thread. It is dropped when the reactors have ended.
pub struct SideTask {
    /// A port to bind for it.
    pub listener: Option<Endpoint>,
    pub run: SideJob,
}

/// A knob's value in effect, where that may differ from what was given.
pub struct Effective {
    pub flag: &'static str,
    pub value: String,
    /// Whether a file named by another knob gives the value, unless a flag or variable does.
    pub is_from_file: bool,
}

/// Each group of knobs adds its part. Nothing is bound or started yet.
pub struct Assembly {
    /// For each reactor, the CPUs that it may run on.
    pub placement: Vec<Vec<usize>>,
    pub driver: DriverOptions,
    pub engine: EngineOptions,
    pub memory_limit: usize,
    pub security: Arc<Security>,
    pub seed: u64,
    /// The protocols that are to run.
    pub running: Vec<Kind>,
    /// Whether no listener was named, so that all open at their usual addresses.
    pub opens_all: bool,
    /// Indexed by [`Kind`].
    pub gates: [Arc<Gate>; Kind::ALL.len()],
    pub services: Vec<Service>,
    pub side_tasks: Vec<SideTask>,
    /// For `serve --check`.
    pub effective: Vec<Effective>,
}

impl Assembly {
    pub fn runs(&self, kind: Kind) -> bool {
        self.running.contains(&kind)
    }

    pub fn setup(&self, kind: Kind) -> Setup {
        Setup {
            reactors: self.placement.len(),
            limits: self.engine.limits,
            access: self.security.access.clone(),
            gate: self.gates[kind as usize].clone(),
            seed: self.seed,
        }
    }

    pub fn settle(&mut self, flag: &'static str, value: impl ToString) {
        self.effective.push(Effective { flag, value: value.to_string(), is_from_file: false });
    }

    /// `size`, or `most` if that is less.
    pub fn cap(&mut self, flag: &'static str, size: usize, most: usize) -> usize {
        if size > most {
            self.settle(flag, format!("{} (not {})", show_size(most), show_size(size)));
        }
        size.min(most)
    }

    pub fn effective(&self, flag: &str) -> Option<&Effective> {
        self.effective.iter().find(|effective| effective.flag == flag)
    }

    /// Every socket that the relay would open.
    pub fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        let side = self.side_tasks.iter().filter_map(|task| task.listener.as_ref());
        self.services.iter().flat_map(|service| &service.endpoints).chain(side)
    }
}
