//! Who takes part in a run, and the named presets.

use std::fmt;

use anyhow::ensure;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::Protocol;

/// The most that one dripline chunk holds.
const CHUNK: usize = 10_000;
const MAX_SUBSCRIPTIONS: usize = 10_000_000;
const MAX_PREPARED_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Preset {
    /// One stream to one subscriber
    Pipe,
    /// One stream to 64 subscribers
    Fan,
    /// One stream to 1,000 subscribers
    Wide,
    /// 1,000 shuffled topics, each with 10 of 100 subscribers
    Zones,
    /// 16 KiB messages to 8 subscribers
    Bulk,
    /// 100 publishers with one message in flight and 4 subscribers each
    Chat,
    /// One message at a time
    Ping,
    /// Dripline requests over AMQP: a new connection for each request and each reply
    Dripline,
    /// Dripline alerts over AMQP: a new connection for each
    DriplineAlerts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Traffic {
    #[default]
    Stream,
    Requests,
    Alerts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scenario {
    pub name: Preset,
    #[serde(skip)]
    pub traffic: Traffic,
    pub publishers: usize,
    pub subscribers: usize,
    pub topics: usize,
    pub fan_out: usize,
    pub size: usize,
    /// Messages in flight for each publisher.
    pub window: Option<usize>,
    pub idle: usize,
    pub stuck: usize,
    pub held: usize,
    pub churn: Option<f64>,
}

impl Preset {
    pub fn scenario(self) -> Scenario {
        let (traffic, [publishers, subscribers, topics, fan_out, size, window]) = match self {
            Self::Pipe => (Traffic::Stream, [1, 1, 1, 1, 64, 16_384]),
            Self::Fan => (Traffic::Stream, [1, 64, 1, 64, 64, 2048]),
            Self::Wide => (Traffic::Stream, [1, 1000, 1, 1000, 64, 256]),
            Self::Zones => (Traffic::Stream, [1, 100, 1000, 10, 64, 8192]),
            Self::Bulk => (Traffic::Stream, [1, 8, 1, 8, 16_384, 64]),
            Self::Chat => (Traffic::Stream, [100, 400, 100, 4, 64, 1]),
            Self::Ping => (Traffic::Stream, [1, 1, 1, 1, 64, 1]),
            Self::Dripline => (Traffic::Requests, [16, 16, 16, 1, 64, 1]),
            Self::DriplineAlerts => (Traffic::Alerts, [16, 16, 16, 1, 64, 1]),
        };
        let (window, idle, stuck, held, churn) = (Some(window), 0, 0, 0, None);
        Scenario {
            name: self,
            traffic,
            publishers,
            subscribers,
            topics,
            fan_out,
            size,
            window,
            idle,
            stuck,
            held,
            churn,
        }
    }
}

impl fmt::Display for Preset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

impl Scenario {
    pub fn is_dripline(&self) -> bool {
        self.traffic != Traffic::Stream
    }

    /// Refuses what cannot be run, naming the flag at fault.
    pub fn check(&self, protocol: Protocol) -> anyhow::Result<()> {
        let Self { publishers, subscribers, topics, fan_out, size, .. } = *self;
        let largest = if self.is_dripline() { CHUNK } else { protocol.largest_payload() };
        ensure!(size <= largest, "--size: at most {largest} bytes fit in one message here");
        if self.is_dripline() {
            ensure!(protocol == Protocol::Amqp, "--protocol: dripline runs over amqp");
            let is_paired = [subscribers, topics] == [publishers; 2] && fan_out == 1 && self.window == Some(1);
            let is_alone = self.idle + self.stuck + self.held == 0 && self.churn.is_none();
            ensure!(is_paired && is_alone, "of the scenario's flags, dripline takes only --publishers and --size");
        }
        ensure!(fan_out <= subscribers, "--fan-out: {fan_out} is more than the {subscribers} subscribers");
        let streams = publishers.max(topics);
        ensure!(
            streams * fan_out <= MAX_SUBSCRIPTIONS,
            "--fan-out times the larger of --topics and --publishers may be at most {MAX_SUBSCRIPTIONS}"
        );
        ensure!(
            streams * size <= MAX_PREPARED_BYTES,
            "--size times the larger of --topics and --publishers passes 1GiB"
        );
        Ok(())
    }
}
