//! The TLS layer, under Astron sessions.

use std::io::{ErrorKind, Read, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::process::Signal;
use rustls::version::{TLS12, TLS13};

use crate::common::astron::{add_channel, control, data};
use crate::common::http::{json, metric};
use crate::common::{Ending, Server, eventually, on_1_and_4_reactors, read_to_close};
use crate::pki::{Authority, Client};

struct Site {
    server: Server,
    authority: Authority,
}

impl Site {
    /// The admin port stays plain, to watch by.
    fn start(reactors: usize, flags: &str) -> Self {
        let authority = Authority::new();
        let flags = flags.replace("CA_FILE", &authority.path("ca.pem"));
        let flags = format!("--astron 0 --admin 0 --admin-deadline 60s --tls astron {} {flags}", authority.flags());
        Self { server: Server::start(reactors, &flags), authority }
    }

    fn connect(&self) -> Client {
        self.authority.connect(self.server.connect("astron")).unwrap()
    }

    /// Returns a channel of the client's own, once it is live.
    fn subscribe(&self, client: &mut impl Write) -> u64 {
        static NEXT: AtomicU64 = AtomicU64::new(10_000);
        let channel = NEXT.fetch_add(1, Ordering::Relaxed);
        send(client, &add_channel(channel));
        let quoted = format!("\"{channel}\"");
        eventually("a subscription", || {
            json(&self.server, "/subscriptions").to_string().contains(&quoted).then_some(())
        });
        channel
    }

    #[track_caller]
    fn assert_relays(&self, from: &mut impl Write, to: &mut (impl Read + Write)) {
        let frame = data(&[self.subscribe(to)], b"hello");
        send(from, &frame);
        expect(to, &frame);
    }

    #[track_caller]
    fn await_count(&self, name: &str, label: &str, least: f64) {
        eventually(name, || (metric(&self.server, name, label) >= least).then_some(()));
    }
}

pub fn send(to: &mut impl Write, bytes: &[u8]) {
    to.write_all(bytes).and_then(|()| to.flush()).unwrap();
}

#[track_caller]
pub fn expect(from: &mut impl Read, bytes: &[u8]) {
    let mut received = vec![0; bytes.len()];
    from.read_exact(&mut received).unwrap();
    assert!(received == bytes, "the stream differs");
}

/// Frames from empty to the largest, with no two alike.
pub fn stream(channel: u64, len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(7);
    let mut bytes = Vec::new();
    while bytes.len() < len {
        let mut payload = vec![0; [0, 30, 700, 16_384, 65_000][random.usize(..5)]];
        random.fill(&mut payload);
        bytes.extend(data(&[channel], &payload));
    }
    bytes
}

#[test]
fn both_versions_relay_and_are_listed_as_encrypted() {
    on_1_and_4_reactors(|reactors| {
        let site = Site::start(reactors, "");
        let mut old = site.authority.connect_with(site.server.connect("astron"), &TLS12, None).unwrap();
        let mut new = site.connect();
        site.assert_relays(&mut old, &mut new);
        site.assert_relays(&mut new, &mut old);
        assert_eq!(json(&site.server, "/connections")["connections"][0]["tls"], true);
    });
}

#[test]
fn a_reader_that_pauses_stalls_its_publisher_and_loses_nothing() {
    for buffers in ["", "--buffer-size 1000 --buffer-count 2 --ring-depth 2 --write-budget 4KiB"] {
        on_1_and_4_reactors(|reactors| {
            let site = Site::start(
                reactors,
                &format!("--max-pending 64KiB --send-buffer 16KiB --stall-deadline 5m {buffers}"),
            );
            let (mut subscriber, mut publisher) = (site.connect(), site.connect());
            let bytes = stream(site.subscribe(&mut subscriber), 3 << 20);
            std::thread::scope(|scope| {
                scope.spawn(|| send(&mut publisher, &bytes));
                site.await_count("ringfan_stalls_total", "", 1.0);
                expect(&mut subscriber, &bytes);
            });
        });
    }
}

#[test]
fn a_reader_that_stops_is_closed_and_its_memory_returned() {
    let site = Site::start(1, "--max-pending 64KiB --send-buffer 16KiB --stall-deadline 100ms");
    let (mut subscriber, mut publisher) = (site.connect(), site.connect());
    send(&mut publisher, &stream(site.subscribe(&mut subscriber), 2 << 20));
    site.server.await_log("slow_subscriber");
    assert_eq!(read_to_close(&mut subscriber).1, Ending::Reset);
    eventually("memory", || (metric(&site.server, "ringfan_memory_bytes", "queued") == 0.0).then_some(()));
}

#[test]
fn a_publisher_that_writes_and_leaves_is_heard_to_the_end() {
    on_1_and_4_reactors(|reactors| {
        let site = Site::start(reactors, "");
        let mut subscriber = site.connect();
        let channel = site.subscribe(&mut subscriber);
        for (len, says_goodbye) in [(1, true), (1, false), (1 << 20, true), (1 << 20, false)] {
            let (mut publisher, bytes, last_words) = (site.connect(), stream(channel, len), data(&[channel], b"gone"));
            send(&mut publisher, &[&control(9010, &[1], &last_words), &bytes[..]].concat());
            if says_goodbye {
                publisher.conn.send_close_notify();
                publisher.flush().unwrap();
            }
            drop(publisher);
            expect(&mut subscriber, &[bytes, last_words].concat());
        }
    });
}

#[test]
fn records_may_be_split_at_every_byte() {
    let site = Site::start(1, "--buffer-size 16");
    let mut subscriber = site.connect();
    let frame = data(&[site.subscribe(&mut subscriber)], b"in pieces");
    let (mut socket, mut tls) = (site.server.connect("astron"), site.authority.client(&TLS13, None));
    tls.writer().write_all(&frame).unwrap();
    while tls.is_handshaking() || tls.wants_write() {
        let mut wire = Vec::new();
        tls.write_tls(&mut wire).unwrap();
        wire.chunks(1).for_each(|byte| send(&mut socket, byte));
        if tls.is_handshaking() {
            assert_ne!(tls.read_tls(&mut socket).unwrap(), 0);
            tls.process_new_packets().unwrap();
        }
    }
    expect(&mut subscriber, &frame);
}

#[test]
fn a_goodbye_is_answered_after_the_backlog() {
    on_1_and_4_reactors(|reactors| {
        for is_shutdown in [false, true] {
            let site = Site::start(reactors, "--send-buffer 16KiB --stall-deadline 5m --shutdown-deadline 5m");
            let (mut subscriber, mut witness, mut publisher) = (site.connect(), site.connect(), site.connect());
            let bytes = stream(site.subscribe(&mut subscriber), 1 << 20);
            send(&mut publisher, &bytes);
            site.assert_relays(&mut publisher, &mut witness);
            if is_shutdown {
                site.server.signal(Signal::TERM);
            } else {
                subscriber.conn.send_close_notify();
                subscriber.flush().unwrap();
            }
            // rustls reports an end without close_notify as an error.
            assert!(read_to_close(&mut subscriber) == (bytes, Ending::Finish));
        }
    });
}

#[test]
fn keys_may_change_in_mid_stream() {
    let site = Site::start(1, "");
    let (mut one, mut other) = (site.connect(), site.connect());
    for _ in 0..3 {
        [&mut one, &mut other].into_iter().for_each(|client| client.conn.refresh_traffic_keys().unwrap());
        site.assert_relays(&mut one, &mut other);
    }
}

#[test]
fn stuck_handshakes_hold_up_nobody() {
    on_1_and_4_reactors(|reactors| {
        let site = Site::start(reactors, "--handshake-deadline 5m");
        let _stuck = stuck_handshakes(&site, 60);
        site.assert_relays(&mut site.connect(), &mut site.connect());
    });
}

#[test]
fn stuck_handshakes_meet_the_deadline() {
    let site = Site::start(1, "--handshake-deadline 500ms");
    for mut socket in stuck_handshakes(&site, 3) {
        assert_eq!(read_to_close(&mut socket).1, Ending::Reset);
    }
    site.await_count("ringfan_closes_total", "handshake_timeout", 3.0);
}

/// They stop before, within and after their first message.
fn stuck_handshakes(site: &Site, count: usize) -> Vec<std::net::TcpStream> {
    let mut hello = Vec::new();
    site.authority.client(&TLS13, None).write_tls(&mut hello).unwrap();
    let start = |index| {
        let mut socket = site.server.connect("astron");
        send(&mut socket, &hello[..hello.len() * (index % 3) / 2]);
        socket
    };
    (0..count).map(start).collect()
}

#[test]
fn what_is_not_tls_closes_only_its_own_connection() {
    on_1_and_4_reactors(|reactors| {
        let site = Site::start(reactors, "");
        let (mut plain, mut garbled, mut bystander) = (site.server.connect("astron"), site.connect(), site.connect());
        send(&mut plain, &add_channel(4000));
        assert_eq!(read_to_close(&mut plain).0[0], 21, "an alert record");

        let frame = data(&[site.subscribe(&mut bystander)], b"whole");
        garbled.conn.writer().write_all(&frame).unwrap();
        let mut wire = Vec::new();
        garbled.conn.write_tls(&mut wire).unwrap();
        send(&mut garbled.sock, &wire.repeat(2));
        expect(&mut bystander, &frame);
        assert_eq!(garbled.read(&mut [0]).unwrap_err().kind(), ErrorKind::InvalidData);
        site.await_count("ringfan_closes_total", "tls_error", 2.0);
        site.assert_relays(&mut site.connect(), &mut bystander);
    });
}

#[test]
fn frames_that_wait_are_routed_before_a_bad_record_counts() {
    let site = Site::start(1, "--write-budget 1");
    let (mut subscriber, mut garbled) = (site.connect(), site.connect());
    let channel = site.subscribe(&mut subscriber);
    // Changing recipients make many runs, between which the budget is checked.
    let frames: Vec<_> = (0..200).flat_map(|other| data(&[channel, 100 + other], &[7; 100])).collect();
    garbled.conn.writer().write_all(&frames).unwrap();
    let mut wire = Vec::new();
    garbled.conn.write_tls(&mut wire).unwrap();
    send(&mut garbled.sock, &wire.repeat(2));
    expect(&mut subscriber, &frames);
    site.await_count("ringfan_closes_total", "tls_error", 1.0);
}

#[test]
fn only_a_certificate_from_the_authority_gets_in() {
    let (site, stranger) = (Site::start(1, "--tls-client-ca CA_FILE"), Authority::new());
    let connect = |version, signer| site.authority.connect_with(site.server.connect("astron"), version, signer);
    for version in [&TLS12, &TLS13] {
        let [mut member, mut other] = [(); 2].map(|()| connect(version, Some(&site.authority)).unwrap());
        let channel = site.subscribe(&mut member);
        for signer in [None, Some(&stranger)] {
            let outcome = connect(version, signer).and_then(|mut client| {
                client.write_all(&data(&[channel], b"refused"))?;
                client.read(&mut [0])
            });
            assert_eq!(outcome.unwrap_err().kind(), ErrorKind::InvalidData);
        }
        site.assert_relays(&mut other, &mut member);
    }
}

#[test]
fn a_reload_changes_the_certificate_unless_a_file_is_bad() {
    let (site, next) = (Site::start(4, ""), Authority::new());
    let mut early = site.connect();
    site.authority.write("cert.pem", &next.read("cert.pem"));
    site.server.signal(Signal::HUP);
    assert!(site.server.await_log("reload failed").contains("is not the key of"));
    site.assert_relays(&mut site.connect(), &mut early);

    site.authority.write("key.pem", &next.read("key.pem"));
    site.server.signal(Signal::HUP);
    site.server.await_log("reloaded");
    assert!(site.authority.connect(site.server.connect("astron")).is_err());
    site.assert_relays(&mut next.connect(site.server.connect("astron")).unwrap(), &mut early);
}
