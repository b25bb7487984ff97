//! The ring under settings that force its rare paths.

use std::thread;

use crate::common::astron::{Participant, data};
use crate::common::{eventually, on_1_and_4_reactors};
use crate::{MIB, descriptors, expect, relay, send, traffic};

/// Each of `groups` publishers floods three subscribers of its own, all at once.
fn everything_arrives(flags: &str, groups: u64, bytes: usize) {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, flags);
        let group = |channel| {
            let subscribers = [(); 3].map(|()| Participant::subscribed(&server, &[channel]));
            (server.connect("astron"), subscribers, traffic(channel, &[0, 56, 56, 56, 700, 3, 65_508], bytes))
        };
        let groups: Vec<_> = (10..10 + groups).map(group).collect();
        thread::scope(|scope| {
            for (publisher, subscribers, traffic) in &groups {
                scope.spawn(|| send(publisher, traffic));
                subscribers.iter().for_each(|subscriber| drop(scope.spawn(|| expect(&subscriber.0, traffic))));
            }
        });
    });
}

#[test]
fn with_the_defaults() {
    everything_arrives("", 3, 8 * MIB);
}

#[test]
fn with_one_tiny_receive_buffer() {
    everything_arrives("--buffer-count 1 --buffer-size 100", 4, 100_000);
}

#[test]
fn with_short_sends() {
    everything_arrives("--send-buffer 4KiB", 2, MIB / 2);
}

#[test]
fn with_queues_that_overflow() {
    everything_arrives("--ring-depth 2 --buffer-size 512 --buffer-count 256", 8, MIB / 4);
}

#[test]
fn with_a_write_budget_that_always_runs_out() {
    everything_arrives("--write-budget 1 --share-threshold 1MiB", 3, MIB);
}

#[test]
fn with_zero_copy_sends() {
    everything_arrives("--zero-copy-threshold 1KiB --buffer-count 2", 2, 4 * MIB);
}

#[test]
fn a_zero_copy_send_that_is_never_read_does_not_keep_its_socket_open() {
    let server = relay(1, "--zero-copy-threshold 1 --max-pending 64KiB --slow-policy close");
    let before = descriptors(&server);
    let _stuck = Participant::subscribed(&server, &[9]);
    send(&server.connect("astron"), &traffic(9, &[4000], 16 * MIB));
    server.await_log("slow_subscriber");
    eventually("its descriptor to close", || (descriptors(&server) <= before).then_some(()));
}

#[test]
fn a_stuck_reader_holds_no_receive_buffer() {
    for flags in ["", "--zero-copy-threshold 1"] {
        let server = relay(1, &format!("--buffer-count 1 --buffer-size 16KiB {flags}"));
        let [stuck, healthy] = [(); 2].map(|()| Participant::subscribed(&server, &[9]));
        let (publisher, traffic) = (server.connect("astron"), traffic(9, &[4000], 16 * MIB));
        thread::scope(|scope| {
            scope.spawn(|| send(&publisher, &traffic));
            expect(&healthy.0, &traffic);
        });
        expect(&stuck.0, &traffic);
    }
}

#[test]
fn a_reply_finds_a_subscription_made_just_before_its_request() {
    let server = relay(4, "");
    let mut service = Participant::subscribed(&server, &[9]);
    let mut client = Participant::connect(&server);
    for channel in 1000..1300 {
        client.send(&[crate::common::astron::add_channel(channel), data(&[9], b"")].concat());
        service.receive();
        service.send(&data(&[channel], b"reply"));
        assert_eq!(client.receive(), data(&[channel], b"reply"));
    }
}
