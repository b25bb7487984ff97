//! Calling the protocols: one call at a time, each followed by what it set off.

use super::Engine;
use super::connection::Phase;
use super::core::{Followup, Work};
use crate::protocol::{Host, Kind, Letter, Protocol, Refusal, Span};
use crate::reactor::mailbox::{Batch, Content};
use crate::routing::ConnId;

impl Engine {
    pub(super) fn introduce(&mut self, id: ConnId) {
        let Some(connection) = self.core.connections.get_mut(id) else { return };
        (connection.phase, connection.deadline) = (Phase::Open, None);
        let (kind, peer) = (connection.kind, connection.peer);
        self.call(kind, id, |protocol, host| protocol.open(host, id, &peer));
    }

    /// Works through mail and waiting input in order, as far as the turn's budget goes.
    pub(super) fn catch_up(&mut self) {
        while let Some(mut work) = self.core.work.pop_front() {
            let is_done = match &mut work {
                Work::Mail(batch, read) => batch.seal.is_set() && self.read_mail(batch, read),
                Work::Input { id, turn, .. } => self.resume(*id, *turn),
            };
            match work {
                _ if !is_done => return self.core.work.push_front(work),
                Work::Input { weight, .. } => self.core.queued_input -= weight,
                Work::Mail(..) => {}
            }
        }
    }

    fn read_mail(&mut self, batch: &Batch, read: &mut usize) -> bool {
        while let Some((address, content)) = batch.letter(self.core.me, *read) {
            if self.core.is_over_budget() {
                return false;
            }
            *read += 1;
            match content {
                Content::Hold(id) => self.core.hold(*id),
                Content::Release(id) => self.core.release(*id),
                Content::Value(value) => self.hand_letter(address.kind, address.cause, Letter::Value(&**value)),
                Content::Bytes(header, body) => {
                    let letter = Letter::Bytes(&batch.bytes[header.clone()], batch.body(body));
                    self.hand_letter(address.kind, address.cause, letter);
                }
            }
            self.follow_up();
        }
        true
    }

    fn hand_letter(&mut self, kind: Kind, cause: ConnId, letter: Letter<'_>) {
        self.enter(kind, cause, |protocol, host| protocol.mail(host, cause, letter));
    }

    /// Calls a protocol, if it is running, and leaves what that sets off to [`Self::follow_up`].
    pub(super) fn enter<T>(
        &mut self,
        kind: Kind,
        cause: ConnId,
        call: impl FnOnce(&mut dyn Protocol, &mut dyn Host) -> T,
    ) -> Option<T> {
        let protocol = self.protocols[kind as usize].as_deref_mut()?;
        (self.core.kind, self.core.cause) = (kind, cause);
        Some(call(protocol, &mut self.core))
    }

    pub(super) fn call(&mut self, kind: Kind, cause: ConnId, call: impl FnOnce(&mut dyn Protocol, &mut dyn Host)) {
        if self.enter(kind, cause, call).is_some() && !self.core.followups.is_empty() {
            self.follow_up();
        }
    }

    pub(super) fn follow_up(&mut self) {
        while let Some(followup) = self.core.followups.pop_front() {
            match followup {
                Followup::Closed { mut record, was_open } => {
                    if was_open {
                        self.enter(record.kind, record.id, |protocol, host| {
                            record.name = protocol.describe(record.id).name;
                            protocol.closed(host, record.id, record.reason);
                        });
                        self.see_off(record.id);
                    }
                    self.core.journal.closed(self.core.now, &record);
                    self.core.stats.record_close(*record);
                }
                Followup::DialFailed(kind, endpoint) => {
                    self.enter(kind, ConnId::NOBODY, |protocol, host| protocol.dial_failed(host, endpoint));
                }
                Followup::HasRoom(kind, id) => {
                    if self.core.connections.get(id).is_some_and(|connection| connection.phase == Phase::Open) {
                        self.enter(kind, ConnId::NOBODY, |protocol, host| protocol.has_room(host, id));
                    }
                }
                Followup::Bytes { kind, cause, bytes, header } => {
                    self.hand_letter(kind, cause, Letter::Bytes(&bytes[..header], Span::from(&bytes).slice(header..)));
                }
                Followup::Value(kind, cause, value) => self.hand_letter(kind, cause, Letter::Value(&*value)),
                Followup::Crossing { from, to, cause, crossing } => {
                    let outcome = self.enter(to, cause, |protocol, host| protocol.import(host, cause, from, &crossing));
                    if let Some(Err(Refusal(event))) = outcome {
                        self.core.warn(event, format_args!("cannot take {crossing}"));
                    }
                }
            }
        }
    }
}
