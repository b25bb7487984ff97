//! Which topics each protocol hands to the bridge, and when it need not bother.

use std::sync::Arc;

use super::rules::{NATIVE, Rules, SPACE, home, reaches};
use crate::protocol::{Gate, Kind};
use crate::routing::topic;

pub struct Gates {
    pub by_kind: [Arc<Gate>; Kind::ALL.len()],
    on_demand: Vec<OnDemand>,
}

/// A gate's pattern whose messages end in the topic space, so that it can shut while no
/// subscription there overlaps `audience`.
struct OnDemand {
    kind: Kind,
    index: usize,
    audience: Audience,
}

#[derive(Clone)]
struct Audience {
    pattern: String,
    home: Kind,
}

/// A pattern for a gate. With no audience it is always open.
type Opening = (String, Option<Audience>);

impl Gates {
    pub fn new(rules: &Rules, has_backbone: bool) -> Self {
        let mut on_demand = Vec::new();
        let by_kind = Kind::ALL.map(|kind| {
            let openings = match kind {
                SPACE if has_backbone => vec![("#".into(), None)],
                SPACE => rules.imports.iter().map(|import| (import.clone(), None)).chain(routes(rules, kind)).collect(),
                _ if NATIVE.contains(&kind) => exports(rules, kind).chain(routes(rules, kind)).collect(),
                _ => Vec::new(),
            };
            let mut gate = Gate::new(openings.iter().map(|(pattern, _)| pattern.clone()));
            gate.spans_groups = has_backbone;
            for (index, (_, audience)) in openings.into_iter().enumerate() {
                // Only NATS knows who listens on other hosts.
                match audience.filter(|_| !has_backbone) {
                    Some(audience) => on_demand.push(OnDemand { kind, index, audience }),
                    None => gate.add_listener(index),
                }
            }
            Arc::new(gate)
        });
        Self { by_kind, on_demand }
    }

    pub fn subscribed(&self, pattern: &str) {
        self.heard_by(pattern).for_each(|(gate, index)| gate.add_listener(index));
    }

    pub fn unsubscribed(&self, pattern: &str) {
        self.heard_by(pattern).for_each(|(gate, index)| gate.remove_listener(index));
    }

    fn heard_by(&self, pattern: &str) -> impl Iterator<Item = (&Gate, usize)> {
        let heard = self.on_demand.iter().filter(move |OnDemand { audience, .. }| {
            reaches(pattern, audience.home) && overlaps(pattern, &audience.pattern)
        });
        heard.map(|opening| (&*self.by_kind[opening.kind as usize], opening.index))
    }
}

fn exports(rules: &Rules, kind: Kind) -> impl Iterator<Item = Opening> {
    let exports = rules.exports.iter().filter(move |export| reaches(export, kind));
    exports.map(move |export| (export.clone(), Some(Audience { pattern: export.clone(), home: kind })))
}

fn routes(rules: &Rules, kind: Kind) -> impl Iterator<Item = Opening> {
    rules.routes.iter().filter(move |route| reaches(&route.from, kind)).map(|route| {
        let goes_further = NATIVE.into_iter().any(|native| reaches(&route.to, native))
            || rules.routes.iter().any(|next| overlaps(&route.to, &next.from));
        (route.from.clone(), (!goes_further).then(|| Audience { pattern: route.to.clone(), home: home(&route.to) }))
    })
}

fn overlaps(one: &str, other: &str) -> bool {
    topic::overlaps(one.as_bytes(), other.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(gates: &Gates) -> Vec<Kind> {
        Kind::ALL.into_iter().filter(|&kind| gates.by_kind[kind as usize].is_open()).collect()
    }

    #[test]
    fn an_export_is_shut_while_nobody_listens() {
        let gates = Gates::new(&Rules { exports: vec!["#".into()], ..Rules::default() }, false);
        gates.subscribed("sensors.#");
        assert_eq!(open(&gates), []);
        gates.subscribed("astron.*");
        gates.subscribed("#");
        assert_eq!(open(&gates), NATIVE);
        gates.unsubscribed("#");
        assert_eq!(open(&gates), [Kind::Astron]);
        gates.unsubscribed("astron.*");
        assert_eq!(open(&gates), []);
    }

    #[test]
    fn a_route_waits_for_a_listener_only_if_it_ends_in_the_topic_space() {
        let routes = ["astron.*=a.*", "mvd.#=b.#", "b.#=magi.group.#"].map(|route| route.parse().unwrap()).into();
        let gates = Gates::new(&Rules { routes, ..Rules::default() }, false);
        assert_eq!(open(&gates), [SPACE, Kind::Mvd]);
        gates.subscribed("a.5");
        assert_eq!(open(&gates), [Kind::Astron, SPACE, Kind::Mvd]);
    }
}
