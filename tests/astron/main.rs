//! The Astron Message Director, as its participants and its parent see it.

#[path = "../common/mod.rs"]
mod common;

mod bridged;
mod config;
mod faults;
mod parent;
mod routing;
mod tree;

use common::Server;
use common::astron::{Participant, control, frame};

fn root(reactors: usize, flags: &str) -> Server {
    Server::start(reactors, &format!("--astron 0 {flags}"))
}

fn remove_channel(channel: u64) -> Vec<u8> {
    control(9001, &[channel], &[])
}

fn add_range(low: u64, high: u64) -> Vec<u8> {
    control(9002, &[low, high], &[])
}

fn remove_range(low: u64, high: u64) -> Vec<u8> {
    control(9003, &[low, high], &[])
}

/// A whole frame is its body as a blob.
fn add_post_remove(key: u64, frame: &[u8]) -> Vec<u8> {
    control(9010, &[key], frame)
}

fn clear_post_removes(key: u64) -> Vec<u8> {
    control(9011, &[key], &[])
}

fn set_name(name: &[u8]) -> Vec<u8> {
    control(9012, &[], &frame(name))
}

fn log_message(event: &[u8]) -> Vec<u8> {
    control(9014, &[], &frame(event))
}

impl Participant {
    fn send_all(&mut self, frames: &[&[u8]]) {
        self.send(&frames.concat());
    }

    /// These frames come next. Ending with a marker shows that nothing else came before it.
    #[track_caller]
    fn expect(&mut self, frames: &[&[u8]]) {
        for &expected in frames {
            assert_eq!(self.receive(), expected);
        }
    }
}
