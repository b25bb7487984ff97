//! The Message Director on one reactor: routes data frames and obeys control messages.

use super::Settings;
use super::codec::{Body, Control, Wire};
use super::participant::Participant;
use crate::protocol::{
    Crossing, Description, Entry, Host, Kind, Letter, Limits, Page, Peer, Progress, Protocol, Reason, Refusal, Span,
};
use crate::routing::{Channel, ChannelIndex, ConnId, ConnMap, Interest, Reading, Receivers};

const POST_REMOVE_LIMIT: Reason = Reason::fault("post_remove_limit");

/// A longer connection name is cut.
const MAX_NAME: usize = 256;

/// A reason to close the connection, with the detail to log.
type Fault = (Reason, String);

pub struct Director<C, const LENGTH: usize> {
    limits: Limits,
    settings: Settings,
    participants: ConnMap<Participant<C>>,
    index: ChannelIndex<C>,
    receivers: Receivers,
}

impl<C: Channel, const LENGTH: usize> Director<C, LENGTH> {
    pub fn new(limits: Limits, settings: Settings, interest: Interest) -> Self {
        let index = ChannelIndex::new(interest);
        Self { limits, settings, participants: ConnMap::default(), index, receivers: Receivers::default() }
    }

    /// Delivers here the run of data frames that starts `input`. Returns it and its count of frames.
    #[inline]
    fn deliver_run<'a>(
        &mut self,
        host: &mut dyn Host,
        sender: ConnId,
        input: Span<'a>,
        first_length: usize,
        recipients: &[u8],
    ) -> (Span<'a>, u32) {
        let (end, frames) = Wire::<C, LENGTH>::run(&input, first_length, recipients.len(), self.limits.max_frame);
        let run = input.slice(..end);
        let receivers = self.index.local(Wire::<C, LENGTH>::channels(recipients), &mut self.receivers);
        if !receivers.is_empty() {
            host.deliver(receivers, sender, run, frames);
        }
        (run, frames)
    }

    #[inline]
    fn forward(&mut self, host: &mut dyn Host, recipients: &[u8], run: &[u8], reading: &Reading) {
        let reactors = self.index.elsewhere(Wire::<C, LENGTH>::channels(recipients), reading);
        if !reactors.is_empty() {
            host.post_frames(reactors, &[], run);
        }
    }

    fn obey(&mut self, host: &mut dyn Host, conn: ConnId, message: &[u8]) -> Result<(), Fault> {
        let cut_short = || (Reason::MALFORMED_FRAME, "a control message is cut short".into());
        let control = Wire::<C, LENGTH>::control(message).ok_or_else(cut_short)?;
        let Some(participant) = self.participants.get_mut(conn) else { return Ok(()) };
        let index = &mut self.index;
        match control {
            Control::AddChannel(channel) => participant.add_channel(channel, index),
            Control::RemoveChannel(channel) => participant.remove_channel(channel, index),
            Control::AddRange(low, high) => participant.add_range(low, high, index),
            Control::RemoveRange(low, high) => participant.remove_range(low, high, index),
            Control::AddPostRemove(key, body) => {
                let mut frame = Vec::with_capacity(LENGTH + body.len());
                Wire::<C, LENGTH>::put_blob(&mut frame, body);
                participant.add_post_remove(key, frame);
            }
            Control::ClearPostRemoves(key) => participant.clear_post_removes(key),
            Control::SetName(name) => {
                participant.name = Some(String::from_utf8_lossy(&name[..name.len().min(MAX_NAME)]).into());
            }
            Control::SetUrl | Control::Log(_) => {}
            Control::Unknown(number) => host.warn("unknown_control", format_args!("type {number} from {conn}")),
        }
        if participant.subscriptions() > self.limits.max_subscriptions {
            let limit = self.limits.max_subscriptions;
            return Err((Reason::SUBSCRIPTION_LIMIT, format!("over RINGFAN_MAX_SUBSCRIPTIONS ({limit})")));
        }
        if participant.post_removes() > self.settings.max_post_removes {
            let limit = self.settings.max_post_removes;
            return Err((POST_REMOVE_LIMIT, format!("over RINGFAN_ASTRON_MAX_POST_REMOVES ({limit})")));
        }
        let footprint = participant.footprint();
        if !host.reserve(footprint.saturating_sub(participant.reserved)) {
            return Err((Reason::MEMORY_LIMIT, "no room for more subscriptions or post-removes".into()));
        }
        host.unreserve(participant.reserved.saturating_sub(footprint));
        participant.reserved = footprint;
        Ok(())
    }
}

impl<C: Channel, const LENGTH: usize> Protocol for Director<C, LENGTH> {
    fn open(&mut self, _host: &mut dyn Host, conn: ConnId, _peer: &Peer) {
        self.participants.insert(conn, Participant::new(conn));
    }

    fn receive(&mut self, host: &mut dyn Host, conn: ConnId, input: Span<'_>) -> Progress {
        let reading = Reading::start();
        let (mut consumed, mut messages) = (0, 0);
        let outcome = loop {
            let rest = input.slice(consumed..);
            let Some(length) = Wire::<C, LENGTH>::frame_length(&rest) else { break Ok(LENGTH) };
            // The reactor refuses a need beyond the frame limit.
            let Some(body) = rest.get(LENGTH..length).filter(|_| length <= self.limits.max_frame) else {
                break Ok(length);
            };
            consumed += match Wire::<C, LENGTH>::body(body) {
                Body::Data(recipients) => {
                    let (run, frames) = self.deliver_run(host, conn, rest, length, recipients);
                    self.forward(host, recipients, &run, &reading);
                    messages += u64::from(frames);
                    run.len()
                }
                Body::Control(message) => match self.obey(host, conn, message) {
                    Ok(()) => length,
                    Err(fault) => break Err(fault),
                },
                Body::ShortList => {
                    host.warn("short_recipient_list", format_args!("dropped a frame from {conn}"));
                    length
                }
                Body::Malformed => break Err((Reason::MALFORMED_FRAME, "a frame ends before its recipient".into())),
            };
            if host.must_pause(conn) {
                break Ok(0);
            }
        };
        host.count_received(messages);
        let needs = outcome.unwrap_or_else(|(reason, detail)| {
            host.abort(conn, reason, format_args!("{detail}"));
            0
        });
        Progress { consumed, needs }
    }

    fn closed(&mut self, host: &mut dyn Host, conn: ConnId, reason: Reason) {
        let Some(participant) = self.participants.remove(conn) else { return };
        host.unreserve(participant.reserved);
        let post_removes = participant.leave(&mut self.index);
        if reason == Reason::SHUTDOWN {
            return;
        }
        let reading = Reading::start();
        for frame in post_removes {
            let Body::Data(recipients) = Wire::<C, LENGTH>::body(&frame[LENGTH..]) else {
                host.warn("bad_post_remove", format_args!("dropped one from {conn}"));
                continue;
            };
            self.deliver_run(host, conn, (&frame).into(), frame.len(), recipients);
            self.forward(host, recipients, &frame, &reading);
        }
    }

    fn mail(&mut self, host: &mut dyn Host, cause: ConnId, letter: Letter<'_>) {
        let Letter::Bytes(mut frames) = letter else { return };
        while let Some(length) = Wire::<C, LENGTH>::frame_length(&frames)
            && let Body::Data(recipients) = Wire::<C, LENGTH>::body(&frames.bytes()[LENGTH..length])
        {
            let (run, _) = self.deliver_run(host, cause, frames, length, recipients);
            frames = frames.slice(run.len()..);
        }
    }

    fn import(&mut self, _: &mut dyn Host, _: ConnId, _: Kind, _: &Crossing) -> Result<(), Refusal> {
        Err(Refusal("not_bridged"))
    }

    fn describe(&self, conn: ConnId) -> Description {
        self.participants.get(conn).map_or_else(Description::default, |participant| Description {
            name: participant.name.as_deref().map(String::from),
            subscriptions: participant.subscriptions(),
        })
    }

    fn list(&self, page: &mut Page) {
        for (conn, participant) in self.participants.iter() {
            let entry = |kind, address| Entry { kind, address, connection: Some(conn), figures: Vec::new() };
            for channel in &participant.singles {
                page.offer(|| entry("channel", channel.to_string()));
            }
            for (low, high) in participant.ranges.iter() {
                page.offer(|| entry("range", format!("{low}..{high}")));
            }
        }
    }
}
