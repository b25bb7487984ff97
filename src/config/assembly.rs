//! A configuration, turned into the parts of a relay.

use std::net::TcpListener;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;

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

    /// Every socket that the relay would open.
    pub fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        let side = self.side_tasks.iter().filter_map(|task| task.listener.as_ref());
        self.services.iter().flat_map(|service| &service.endpoints).chain(side)
    }
}
