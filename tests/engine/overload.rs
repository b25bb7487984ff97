//! Stuck readers, floods and the memory limit.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::common::astron::{Participant, data};
use crate::common::{Ending, eventually, on_1_and_4_reactors, read_to_close};
use crate::{MIB, expect, relay, send, traffic};

/// Sends `bytes` past `stuck` readers that never read, to one that does.
fn flood_past_stuck_readers(server: &crate::Server, stuck: usize, bytes: usize) -> Vec<Participant> {
    let stuck = (0..stuck).map(|_| Participant::subscribed(server, &[9])).collect();
    let (healthy, publisher) = (Participant::subscribed(server, &[9]), server.connect("astron"));
    let traffic = traffic(9, &[8000], bytes);
    thread::scope(|scope| {
        scope.spawn(|| send(&publisher, &traffic));
        expect(&healthy.0, &traffic);
    });
    stuck
}

#[test]
fn a_stuck_reader_is_reset_with_a_reason_and_the_healthy_one_gets_everything() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "--max-pending 2MiB --stall-deadline 2s");
        let mut stuck = flood_past_stuck_readers(&server, 1, 32 * MIB);
        assert!(server.await_log("slow_subscriber").contains(&stuck[0].0.local_addr().unwrap().to_string()));
        assert_eq!(read_to_close(&mut stuck[0].0).1, Ending::Reset);
    });
}

#[test]
fn resident_memory_stays_near_the_limit_and_is_given_back() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "--memory-limit 96MiB --max-pending 1GiB --stall-deadline 2s");
        let at_rest = server.memory("VmRSS");
        drop(flood_past_stuck_readers(&server, 12, 112 * MIB));
        server.await_log("memory_limit");
        let peak = server.memory("VmHWM") - at_rest;
        assert!((48 * MIB..(96 + 16 * reactors) * MIB).contains(&peak), "{} MiB", peak / MIB);
        eventually("memory to be given back", || (server.memory("VmRSS") < at_rest + peak / 3).then_some(()));
    });
}

#[test]
fn floods_starve_neither_a_quiet_publisher_nor_the_timers() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "--frame-deadline 1s --buffer-count 2");
        let (mut listener, mut quiet) = (Participant::subscribed(&server, &[8]), Participant::connect(&server));
        // Alternating channels make the flood dear to route, so that it is never caught up with.
        let (noise, is_over) = ([data(&[20], b""), data(&[21], b"")].concat().repeat(20_000), AtomicBool::new(false));
        thread::scope(|scope| {
            for _ in 0..4 {
                let mut flooder = server.connect("astron");
                let (noise, is_over) = (&noise, &is_over);
                let deadline = std::time::Instant::now() + crate::common::PATIENCE;
                scope.spawn(move || {
                    while !is_over.load(Ordering::Relaxed) && flooder.write_all(noise).is_ok() {
                        assert!(std::time::Instant::now() < deadline);
                    }
                });
            }
            let mut dawdler = server.connect("astron");
            send(&dawdler, &[50]);
            for number in 0..10 {
                quiet.send(&data(&[8], &[number]));
                assert_eq!(listener.receive(), data(&[8], &[number]));
            }
            assert_eq!(read_to_close(&mut dawdler).1, Ending::Reset);
            is_over.store(true, Ordering::Relaxed);
        });
        server.await_log("frame_timeout");
    });
}

#[test]
fn closes_are_logged_at_a_bounded_rate() {
    let server = relay(1, "");
    for _ in 0..500 {
        let mut client = server.connect("astron");
        send(&client, &[0, 0]);
        assert_eq!(read_to_close(&mut client).1, Ending::Reset);
    }
    let logged = eventually("every close to be accounted for", || {
        let log = server.log();
        let left_out = log.lines().filter_map(|line| line.split_once("lines=")?.1.parse::<usize>().ok()).sum::<usize>();
        let logged = log.matches("reason=\"malformed_frame\"").count();
        (logged + left_out == 500).then_some(logged)
    });
    assert!(logged < 500);
}
