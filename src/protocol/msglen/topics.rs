//! MsgLen's half of the bridge. Its topics are the topic space's own, so nothing is renamed.

use bytes::Bytes;

use super::hub::Hub;
use super::options::is_reserved;
use super::publishing::Scope;
use super::routes::Route;
use super::run::Run;
use super::{update, wire};
use crate::protocol::{Crossing, Host, Kind, Refusal, TopicMessage};
use crate::routing::ConnId;

impl Hub {
    /// Returns whether the bridge wanted the run.
    pub fn export(&self, host: &mut dyn Host, route: &Route, run: Run<'_>) -> bool {
        if !self.setup.gate.admits(&route.topic) {
            return false;
        }
        let meta = route.fields.to_map(|name| !is_reserved(name));
        for data in run.messages() {
            let (topic, payload) = (route.topic.to_string(), Bytes::copy_from_slice(&data));
            host.pass(Kind::Bridge, Crossing::Message(TopicMessage { topic, meta: meta.clone(), payload }));
        }
        true
    }

    pub fn take_crossing(&mut self, host: &mut dyn Host, cause: ConnId, crossing: &Crossing) -> Result<(), Refusal> {
        let (message, scope) = match crossing {
            Crossing::Message(message) => (message, Scope::Everyone),
            Crossing::Ungrouped(message) => (message, Scope::Ungrouped),
            Crossing::ForGroup(group, message) => (message, Scope::Group(group)),
            Crossing::Subscribed { .. } | Crossing::Unsubscribed { .. } => return Ok(()),
        };
        let TopicMessage { topic, meta, payload } = message;
        if !update::is_within_limits(topic) {
            return Err(Refusal("illegal_name"));
        }
        if u32::try_from(payload.len()).is_err() {
            return Err(Refusal("too_long"));
        }
        if wire::is_too_deep(meta) {
            return Err(Refusal("meta_too_deep"));
        }
        // A subscriber might obey a reserved field.
        let fields = meta.iter().filter(|(name, _)| !is_reserved(name)).collect();
        let route = self.routes.route(topic, fields, payload.is_empty(), self.settings.max_meta);
        let route = route.ok_or(Refusal("meta_too_large"))?;

        // A client's own message comes back this way when the bridge serves the groups.
        let wants_no_echo = self.sessions.get(cause).is_some_and(|session| !session.cache.options.echo);
        let except = if wants_no_echo && matches!(scope, Scope::Group(_)) { cause } else { ConnId::NOBODY };
        self.dispatch(host, &route, Run::single(payload.into(), 0), except, scope);
        self.routes.settle(host);
        Ok(())
    }
}
