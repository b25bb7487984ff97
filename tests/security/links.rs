//! TLS on an outgoing link, to a parent that the test plays.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::common::astron::{Participant, add_channel, data};
use crate::common::{Ending, PATIENCE, Server, eventually, on_1_and_4_reactors, read_to_close};
use crate::pki::Authority;
use crate::tls::{expect, send, stream};

struct Parent(TcpListener);

impl Parent {
    fn with_child(reactors: usize, authority: &Authority, flags: &str) -> (Self, Server) {
        Self::dialled_by("astron-parent", reactors, authority, &format!("--astron 0 {flags}"))
    }

    /// The relay that dials it trusts `authority`, and has a certificate from it.
    fn dialled_by(link: &str, reactors: usize, authority: &Authority, flags: &str) -> (Self, Server) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let tls = format!("--tls {link} --tls-ca {} {}", authority.path("ca.pem"), authority.flags());
        let flags = format!("--{link} {} {tls} {flags}", listener.local_addr().unwrap());
        (Self(listener), Server::start(reactors, &flags))
    }

    fn accept(&self) -> TcpStream {
        let (socket, _) = eventually("the child to dial", || self.0.accept().ok());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }
}

fn skip_past(link: &mut impl Read, frame: &[u8]) {
    let mut seen = Vec::new();
    while !seen.ends_with(frame) {
        let mut byte = [0];
        link.read_exact(&mut byte).unwrap();
        seen.extend(byte);
    }
}

#[test]
fn a_link_proves_both_ends_and_carries_traffic_after_each_dial() {
    on_1_and_4_reactors(|reactors| {
        let authority = Authority::new();
        let (parent, child) = Parent::with_child(reactors, &authority, "");
        for _ in 0..2 {
            let mut link = authority.accept(parent.accept(), "127.0.0.1", &authority);
            let mut local = Participant::connect(&child);
            local.send(&add_channel(4000));
            skip_past(&mut link, &add_channel(4000));
            let (down, up) = (stream(4000, 1 << 20), stream(5000, 1 << 20));
            send(&mut link, &down);
            expect(&mut local.0, &down);
            local.send(&up);
            expect(&mut link, &up);
        }
    });
}

#[test]
fn a_link_refuses_a_stranger_or_a_wrong_name_and_dials_again() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let (parent, child) = Parent::with_child(1, &authority, "");
    let mut local = Participant::connect(&child);
    local.send(&add_channel(4000));
    for (signer, name, cause) in
        [(&stranger, "127.0.0.1", "UnknownIssuer"), (&authority, "other", "not valid for name")]
    {
        assert!(signer.accept(parent.accept(), name, &authority).read(&mut [0]).is_err());
        assert!(child.await_log(cause).contains("tls_error"));
    }
    skip_past(&mut authority.accept(parent.accept(), "127.0.0.1", &authority), &add_channel(4000));
}

#[test]
fn a_silent_parent_meets_the_deadline() {
    let (parent, child) = Parent::with_child(1, &Authority::new(), "--handshake-deadline 300ms");
    assert_eq!(read_to_close(&mut parent.accept()).1, Ending::Reset);
    child.await_log("handshake_timeout");
    parent.accept();
}

#[test]
fn a_failed_handshake_counts_as_a_failed_dial() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let refusals: [&dyn Fn(TcpStream); 3] = [
        &|socket| assert!(stranger.accept(socket, "127.0.0.1", &authority).read(&mut [0]).is_err()),
        &|mut socket| socket.write_all(b"this is not TLS").unwrap(),
        &drop,
    ];
    for refuse in refusals {
        let (parent, mut child) = Parent::with_child(1, &authority, "--astron-parent-exit");
        refuse(parent.accept());
        assert_eq!(child.await_exit().code(), Some(1));
        child.await_log("cannot reach the Astron parent");
    }
}

#[test]
fn a_tree_of_two_relays_is_joined_by_tls() {
    on_1_and_4_reactors(|reactors| {
        let authority = Authority::new();
        let (identity, ca) = (authority.flags(), authority.path("ca.pem"));
        let root = Server::start(reactors, &format!("--astron 0 {identity} --tls-client-ca {ca}"));
        let link = format!("--astron-parent {} --tls astron-parent --tls-ca {ca}", root.address("astron"));
        let [left, right] = [(); 2].map(|()| Server::start(reactors, &format!("--astron 0 {link} {identity}")));
        let (mut subscriber, mut publisher) = (Participant::subscribed(&left, &[4000]), Participant::connect(&right));
        let probe = data(&[4000], b"probe");
        subscriber.0.set_nonblocking(true).unwrap();
        eventually("the subscription to reach the root", || {
            publisher.send(&probe);
            subscriber.0.peek(&mut [0]).ok()
        });
        subscriber.0.set_nonblocking(false).unwrap();
        let frames = stream(4000, 1 << 20);
        publisher.send(&[data(&[4000], b"start"), frames.clone()].concat());
        while subscriber.receive() == probe {}
        expect(&mut subscriber.0, &frames);
    });
}

#[test]
fn a_magi_peer_is_dialled_over_tls() {
    let authority = Authority::new();
    let (peer, _node) = Parent::dialled_by("magi-peer", 1, &authority, "--magi-name dialler");
    skip_past(&mut authority.accept(peer.accept(), "127.0.0.1", &authority), b"dialler");
}
