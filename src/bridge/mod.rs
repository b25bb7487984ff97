//! The bridge: one topic space over all the protocols, and over hosts by way of NATS.
//!
//! Each protocol maps its own addresses to topics and back. This layer only decides where a message
//! goes: [`Rules`] works out every stop at once, so nothing that was imported is looked at again.

pub mod backbone;

mod crossroads;
mod gates;
mod route;
mod rules;

pub use route::Route;
pub use rules::Rules;

use std::sync::Arc;

use crate::protocol::{Gate, Kind, Service};
use backbone::{Link, Outlet};
use crossroads::Crossroads;
use gates::Gates;

/// The bridge, and the gate that each protocol is to be given.
pub fn service(rules: Rules, link: Option<Arc<Link>>) -> (Service, [Arc<Gate>; Kind::ALL.len()]) {
    let gates = Arc::new(Gates::new(&rules, link.is_some()));
    let rules = Arc::new(rules);
    let by_kind = gates.by_kind.clone();
    let instance = move |_| Box::new(Crossroads::new(rules.clone(), gates.clone(), link.clone().map(Outlet::new))) as _;
    (Service { kind: Kind::Bridge, endpoints: Vec::new(), instance: Box::new(instance) }, by_kind)
}
