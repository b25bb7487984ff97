//! A root director: who gets what.

use std::net::{Shutdown, UdpSocket};

use crate::common::astron::{add_channel, data};
use crate::common::{PATIENCE, eventually, on_1_and_4_reactors};
use crate::*;

#[test]
fn each_receiver_gets_one_copy_and_the_sender_none() {
    on_1_and_4_reactors(|reactors| {
        let server = root(reactors, "");
        let [mut sender, mut both, mut one] =
            [&[10, 11][..], &[10, 11, 11], &[11]].map(|channels| Participant::subscribed(&server, channels));
        both.send(&add_range(5, 15));
        both.sync(&server);
        let longest_list: Vec<u64> = (1000..1254).chain([10]).collect();
        let (to_all, to_ten, marker) = (data(&[10, 11, 11, 12], b"all"), data(&longest_list, b"ten"), data(&[11], b""));
        let longest_body = data(&[11], &[7; 65_516]);
        sender.send_all(&[&to_all, &data(&[], b"nobody"), &data(&[99], b"unheard"), &to_ten, &longest_body, &marker]);
        both.expect(&[&to_all, &to_ten, &longest_body, &marker]);
        one.expect(&[&to_all, &longest_body, &marker]);
        let answer = data(&[10], b"answer");
        one.send(&answer);
        sender.expect(&[&answer]);
    });
}

#[test]
fn only_a_lone_channel_1_is_control_and_only_recipients_are_parsed() {
    on_1_and_4_reactors(|reactors| {
        let server = root(reactors, "");
        let mut listener = Participant::subscribed(&server, &[0, 1, u64::MAX]);
        let bare = frame(&[1, 0, 0, 0, 0, 0, 0, 0, 0]);
        let frames = [&data(&[1, 1], b"data")[..], &bare, &data(&[u64::MAX], b"top")];
        let mut sender = Participant::connect(&server);
        sender.send(&add_channel(77));
        sender.send_all(&frames);
        listener.expect(&frames);
    });
}

#[test]
fn ranges_include_both_ends_and_can_be_cut() {
    on_1_and_4_reactors(|reactors| {
        let server = root(reactors, "");
        let [mut listener, mut sender] = [(); 2].map(|()| Participant::connect(&server));
        listener.send_all(&[&add_channel(14), &add_range(10, 20), &remove_range(13, 15), &remove_channel(17)]);
        listener.send_all(&[&add_range(30, 25), &control(9000, &[40], b"surplus")]);
        listener.sync(&server);
        (2..=40).for_each(|channel| sender.send(&data(&[channel], b"")));
        for channel in [10, 11, 12, 16, 17, 18, 19, 20, 40] {
            listener.expect(&[&data(&[channel], b"")]);
        }
    });
}

#[test]
fn post_removes_fire_once_however_the_connection_ends() {
    on_1_and_4_reactors(|reactors| {
        let server = root(reactors, "");
        let mut listener = Participant::subscribed(&server, &[10]);
        let endings: [fn(Participant); 4] = [
            drop,
            |leaver| leaver.0.shutdown(Shutdown::Write).unwrap(),
            |leaver| socket2::SockRef::from(&leaver.0).set_linger(Some(std::time::Duration::ZERO)).unwrap(),
            |mut leaver| leaver.send(&[0, 0]),
        ];
        for (round, end) in endings.into_iter().enumerate() {
            let [alive, first, second, third, cleared] = [0, 1, 2, 3, 4].map(|n| data(&[10], &[round as u8, n]));
            let mut leaver = Participant::connect(&server);
            leaver.send_all(&[&add_post_remove(8, &third), &add_post_remove(7, &first), &add_post_remove(9, &cleared)]);
            leaver.send_all(&[&add_post_remove(7, &frame(&[2, 0])), &add_post_remove(7, &add_channel(5))]);
            leaver.send_all(&[&add_post_remove(7, &second), &clear_post_removes(9), &alive]);
            listener.expect(&[&alive]);
            end(leaver);
            listener.expect(&[&first, &second, &third]);
        }
        server.await_log("bad_post_remove");
    });
}

#[test]
fn a_name_is_logged_as_text_and_cut_to_size() {
    let server = root(1, "");
    Participant::connect(&server).send(&set_name(&[&b"AI 7\nforged \xff"[..], &[b'x'; 5000]].concat()));
    let line = server.await_log("peer_closed");
    assert!(line.contains("AI 7\\nforged") && line.len() < 600, "{line}");
}

#[test]
fn events_go_to_the_logger_one_a_packet() {
    on_1_and_4_reactors(|reactors| {
        let logger = UdpSocket::bind("127.0.0.1:0").unwrap();
        logger.set_read_timeout(Some(PATIENCE)).unwrap();
        let server = root(reactors, &format!("--astron-event-logger {}", logger.local_addr().unwrap()));
        let mut packet = vec![0; 1 << 16];
        for event in [&b"\x81\xa4type\xa2up"[..], b"x", &[7; 65_507], b"last"] {
            Participant::connect(&server).send_all(&[&log_message(&[0; 65_508]), &log_message(event)]);
            let length = logger.recv(&mut packet).unwrap();
            assert!(packet[..length] == *event);
        }
        server.await_log("event_too_long");
    });
}

#[test]
fn the_wider_builds_route_and_mirror() {
    for (reactors, length, channel) in [(1, 4, 8), (4, 2, 16), (4, 4, 16)] {
        let blob = |bytes: &[u8]| [&bytes.len().to_le_bytes()[..length], bytes].concat();
        let id = |number: u128| number.to_le_bytes()[..channel].to_vec();
        let to = |recipient, rest: &[u8]| blob(&[&[1], &id(recipient)[..], rest].concat());
        let order = |number: u16, rest: &[u8]| to(1, &[&number.to_le_bytes(), rest].concat());
        // Its low half is the control channel.
        let wide = 1 << (channel * 4) | 1;
        let flags = format!("--astron-length-bits {} --astron-channel-bits {}", length * 8, channel * 8);
        let top = root(reactors, &flags);
        let below = root(reactors, &format!("{flags} --astron-parent {}", top.address("astron")));

        let (mut listener, mut leaver) = (Participant::connect(&top), Participant::connect(&below));
        let read = |from: &mut Participant, frame: &[u8]| {
            let mut found = vec![0; frame.len()];
            std::io::Read::read_exact(&mut from.0, &mut found).map(|()| found == frame).unwrap()
        };
        let last_words = to(wide, &vec![7; if length == 4 { 100_000 } else { 100 }]);
        listener.send(&order(9002, &[id(wide), id(u128::MAX)].concat()));
        leaver.send_all(&[&order(9010, &[id(wide), last_words.clone()].concat()), &order(9000, &id(5))]);
        leaver.0.set_nonblocking(true).unwrap();
        eventually("the subscription to reach the root", || {
            listener.send(&to(5, b"ping"));
            leaver.0.peek(&mut [0]).ok()
        });
        leaver.0.set_nonblocking(false).unwrap();
        assert!(read(&mut leaver, &to(5, b"ping")));
        drop(below);
        assert!(read(&mut listener, &last_words));
    }
}
