//! Steady traffic among clients that stall, reset, half-close and talk nonsense.
//! `CHAOS_SECONDS=600` makes it a soak test.

use std::io::{BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use crate::common::astron::{Participant, add_channel, data, payload};
use crate::common::{Server, connect, eventually, on_1_and_4_reactors};
use crate::{descriptors, relay};

const CHANNEL: u64 = 9;
const PUBLISHERS: usize = 3;

/// A payload is its publisher, its number, whether it is the last, and filler that follows from the number.
fn message(publisher: usize, number: u64, is_last: bool) -> Vec<u8> {
    let filler = vec![number as u8; [20, 20, 300, 20, 5000, 60_000][number as usize % 6]];
    data(&[CHANNEL], &[&[publisher as u8, is_last.into()][..], &number.to_le_bytes(), &filler].concat())
}

fn publish(mut stream: &TcpStream, publisher: usize, until: Instant) {
    for number in 0.. {
        let is_last = Instant::now() >= until;
        stream.write_all(&message(publisher, number, is_last)).unwrap();
        if is_last {
            return;
        }
    }
}

/// Checks up to `most` frames: whole, and each publisher's without a gap. Returns how many publishers ended.
fn check(stream: &TcpStream, mut next: [Option<u64>; PUBLISHERS], most: usize) -> usize {
    let (mut reader, mut ended, mut frame) = (BufReader::new(stream), 0, vec![0; 2]);
    for _ in 0..most {
        if ended == PUBLISHERS || reader.read_exact(&mut frame[..2]).is_err() {
            break;
        }
        frame.resize(2 + usize::from(u16::from_le_bytes([frame[0], frame[1]])), 0);
        if reader.read_exact(&mut frame[2..]).is_err() {
            break;
        }
        let &[publisher, is_last, ref rest @ ..] = payload(&frame) else { panic!("a short payload") };
        let number = next[usize::from(publisher)].unwrap_or(u64::from_le_bytes(rest[..8].try_into().unwrap()));
        assert!(frame == message(publisher.into(), number, is_last == 1), "{publisher}: expected number {number}");
        next[usize::from(publisher)] = Some(number + 1);
        ended += usize::from(is_last);
    }
    ended
}

fn misbehave(server: &Server, seed: u64, until: Instant) {
    let (mut random, address, mut stuck) = (fastrand::Rng::with_seed(seed), server.address("astron"), Vec::new());
    while Instant::now() < until {
        let mut stream = connect(address);
        stream.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        stream.write_all(&add_channel(CHANNEL)).unwrap();
        check(&stream, [None; PUBLISHERS], random.usize(..40));
        // The relay may have closed it already, so these are allowed to fail.
        match random.u8(..40) {
            0 => stuck.push(stream),
            1..10 => drop(socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO))),
            10..20 => drop((stream.shutdown(Shutdown::Write), stream.read(&mut [0; 999]))),
            20..25 => drop(stream.write_all(&[0, 0])),
            25..30 => drop(stream.write_all(&data(&[CHANNEL], &[0xff; 3000])[..random.usize(1..3000)])),
            _ => {}
        }
        if stuck.len() > 8 {
            stuck.swap_remove(random.usize(..8));
        }
    }
}

/// The sum of a gauge over all its labels.
fn gauge(server: &Server, name: &str) -> f64 {
    let (mut stream, mut page) = (server.connect("admin"), String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    let values: Vec<f64> = page
        .lines()
        .filter(|line| line.starts_with(name))
        .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
        .collect();
    assert!(!values.is_empty(), "no {name} in {page}");
    values.iter().sum()
}

#[test]
fn survivors_see_no_gap_and_nothing_leaks() {
    let seconds = std::env::var("CHAOS_SECONDS").map_or(6.0, |seconds| seconds.parse().unwrap());
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "--admin 127.0.0.1:0 --max-pending 4MiB --stall-deadline 2s --buffer-count 16");
        let at_rest = descriptors(&server);
        let survivors = [(); 3].map(|()| Participant::subscribed(&server, &[CHANNEL]));
        let until = Instant::now() + Duration::from_secs_f64(seconds / 2.0);
        thread::scope(|scope| {
            let server = &server;
            for index in 0..PUBLISHERS {
                scope.spawn(move || publish(&server.connect("astron"), index, until));
                scope.spawn(move || misbehave(server, index as u64, until));
            }
            for survivor in survivors {
                scope.spawn(move || assert_eq!(check(&survivor.0, [Some(0); PUBLISHERS], usize::MAX), PUBLISHERS));
            }
        });
        eventually("every descriptor to be closed", || (descriptors(&server) == at_rest).then_some(()));
        for pool in ["ringfan_connections{", "ringfan_memory_bytes{", "ringfan_buffers_lent"] {
            eventually(pool, || (gauge(&server, pool) == 0.0).then_some(()));
        }
    });
}
